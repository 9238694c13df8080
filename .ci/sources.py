"""An MkDocs hook that publishes the case studies' model files, so that a link to one works on the site too."""

import re
from pathlib import Path

from mkdocs.structure.files import File

CASES = Path(__file__).parents[1] / "problems" / "cases"
LINK = re.compile(r"\]\(\.\./(\.\./problems/cases/[\w.]+)\)")


def on_files(files, config):
    for path in CASES.glob("*.*"):
        # A browser shows a .txt file, where it would download the others.
        files.append(File.generated(config, f"problems/cases/{path.name}.txt", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return LINK.sub(r"](\1.txt)", markdown)
