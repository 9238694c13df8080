"""An MkDocs hook that turns TeX formulas into MathML, so that the site needs no script and no network to show them.

Formulas are written as code hosts render them: `$...$` within a line, and a fenced `math` block for a display.
"""

import html
import re

from latex2mathml.converter import convert

FENCED = re.compile(r"^( *)```math\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
UNKNOWN_COMMAND = re.compile(r">(\\[A-Za-z]+)<")


def on_page_markdown(markdown, **_):
    """Hand the fenced formulas to the arithmatex extension, which keeps Markdown out of them."""
    return FENCED.sub(r"\1$$\n\2\1$$", markdown)


def on_page_content(content, page, **_):
    def as_mathml(formula):
        tag, tex = formula.groups()
        mathml = convert(html.unescape(tex), display="block" if tag == "div" else "inline")
        if unknown := UNKNOWN_COMMAND.search(mathml):
            raise ValueError(f"{page.file.src_uri}: latex2mathml does not know {unknown[1]}.")
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return MARKED.sub(as_mathml, content)
