"""An MkDocs hook that follows each table of the API page with the docstrings of the names in it.

The page itself holds only the tables, so it also reads well as plain Markdown.
"""

import json
import re

import griffe

PAGE = "reference/api.md"
ROW = re.compile(r"^\| `(\w+)`( †)? \|", re.MULTILINE)
SECTION = re.compile(r"^(?=## )", re.MULTILINE)
SHARED_ENTRY = re.compile(r"^ +\w+(, \w+)+:", re.MULTILINE)

# The modules of the classes that users are handed, but do not import.
HOMES = {
    "Level": "model.builder",
    "Follower": "model.builder",
    "ForAll": "model.builder",
    "Constraint": "model.comparisons",
    "Problem": "model.problem",
    "Variable": "model.labels",
    "Binding": "results.result",
    "ForAllEvidence": "certify.certificate",
    "WorstCase": "certify.certificate",
    "MPCCMultipliers": "certify.certificate",
    "Monitor": "methods.base",
}
# Users call these classes, so their signatures are shown.
CONSTRUCTED = re.compile(r"Model|BilevelProblem|QVIProblem|\w+Options|Method|Outcome")
COMMON_OPTIONS = {
    "extensions": [f"{__file__}:Docstrings"],
    "heading_level": 3,
    "separate_signature": True,
    "line_length": 100,
    "show_bases": False,
    "docstring_section_style": "list",
    "docstring_options": {
        "returns_multiple_items": False,
        "returns_named_value": False,
        # An entry for several arguments has no one type. tests/docs/test_api.py checks the names.
        "warn_missing_types": False,
        "warn_unknown_params": False,
    },
}
OWN_OPTIONS = {
    "Level": {"inherited_members": True},
    "ForAll": {"inherited_members": True},
    "Variable": {"members": False},
    "Monitor": {"members": ["check", "visit", "first_try"]},
}


class Docstrings(griffe.Extension):
    """Keeps the names of an entry such as "x, y: the point" together. Griffe would take the second for a type."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = obj.docstring.value
            obj.docstring.value = SHARED_ENTRY.sub(lambda entry: entry[0].replace(", ", ",\N{NO-BREAK SPACE}"), text)


def path_of(name):
    return f"sensbilevel.{HOMES[name]}.{name}" if name in HOMES else f"sensbilevel.{name}"


def directive(name):
    """Return the lines that make mkdocstrings render this name."""
    options = COMMON_OPTIONS | OWN_OPTIONS.get(name, {})
    options["merge_init_into_class"] = bool(CONSTRUCTED.fullmatch(name))
    return f"\n::: {path_of(name)}\n    options: {json.dumps(options)}\n\n"


def with_docstrings(section):
    linked = ROW.sub(lambda row: f"| [`{row[1]}`][{path_of(row[1])}]{row[2] or ''} |", section)
    return linked + "".join(directive(row[1]) for row in ROW.finditer(section))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != PAGE:
        return markdown
    return "".join(with_docstrings(section) for section in SECTION.split(markdown))
