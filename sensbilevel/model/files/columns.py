"""Numeric columns from a CSV file, as spreadsheets save it."""

import csv
import io
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from sensbilevel.errors import ModelError
from sensbilevel.model.files.text import read_text
from sensbilevel.model.files.tokens import plain
from sensbilevel.numerics.arrays import Array, frozen

_DELIMITERS = (",", ";", "\t", "|", " ")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*+|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 is a thousand and more, or little over one
_OTHER_UNIT = re.compile(r"[(\[]?(?:(?:°|deg) ?[CF]|(?:mol|wt|mass)? ?%)[)\]]?", re.IGNORECASE)
_MARK_NAMES = {".": "point", ",": "comma"}

Row = tuple[int, list[str]]  # the line's number and its cells


def read_columns(path: str | os.PathLike[str], columns: Mapping[str, Sequence[str]]) -> dict[str, Array]:
    """Read a model's data from a CSV file with a row of headings.

    The encoding, the delimiter and the decimal mark are detected. Titles, notes, empty rows and other columns are
    passed over. Headings ignore case, spaces and punctuation, so "T K" also finds "t (K)".

    Args:
        path: The file.
        columns: For each column that is wanted, its name and the other headings under which it may appear.

    Returns:
        An array for each name.

    Raises:
        ModelError: If a column is missing, or a cell is not a number or is ambiguous. The message gives the line.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"The data must be the path of a CSV file, not {path!r}.")
    path = Path(os.path.expanduser(path))
    headings = {name: {_bare(heading) for heading in (name, *others)} for name, others in columns.items()}
    (_, header), places, body = _find_header(read_text(path), headings, path)
    cells: list[tuple[str, str]] = []
    for line, row in body:
        wanted = [_clean(row[place]) if place < len(row) else "" for place in places.values()]
        if not any(re.match(r"[-+]?[.,]?[0-9]", cell) for cell in wanted):
            for place, cell in zip(places.values(), wanted):
                if _OTHER_UNIT.fullmatch(cell):
                    raise ModelError(
                        f"{path}, line {line}, column {header[place]!r}: nothing is converted from the unit {cell!r}. "
                        "Give the numbers in the model's own unit, and remove this row."
                    )
            continue  # a note, a row of units, or the heading again
        if any(row[len(header) :]):
            raise ModelError(
                f"{path}, line {line}: the row has more cells than the {len(header)} headings. "
                "If its numbers have decimal commas, save the file with semicolons between the cells."
            )
        cells += [
            (f"{path}, line {line}, column {header[place]!r}", cell) for place, cell in zip(places.values(), wanted)
        ]
    if not cells:
        raise ModelError(f"{path} has headings but no rows of numbers below them.")
    numbers = _numbers(cells)
    return {name: frozen(numbers[i :: len(places)]) for i, name in enumerate(places)}


def _bare(heading: str) -> str:
    return "".join(filter(str.isalnum, plain(heading).casefold())) + "%" * ("%" in heading)


def _clean(cell: str) -> str:
    return plain(cell).strip().removeprefix("'")


def _find_header(text: str, headings: Mapping[str, set[str]], path: Path) -> tuple[Row, dict[str, int], list[Row]]:
    """The first row that holds every heading, the place of each, and the rows below."""
    closest: tuple[int, Row, list[str]] = (0, (0, []), list(headings))
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        for position, (line, row) in enumerate(rows):
            bare = [_bare(cell) for cell in row]
            found = {name: [i for i, cell in enumerate(bare) if cell in headings[name]] for name in headings}
            missing = [name for name in found if not found[name]]
            if not missing:
                for name in (name for name in found if len(found[name]) > 1):
                    raise ModelError(f"{path}, line {line}: two columns are headed as {name!r}. Rename or remove one.")
                return (line, row), {name: found[name][0] for name in found}, rows[position + 1 :]
            if len(found) - len(missing) > closest[0]:
                closest = (len(found) - len(missing), (line, row), missing)
    count, (line, row), missing = closest
    remedy = f"The file needs a row of headings such as: {', '.join(headings)}."
    if not count:
        raise ModelError(f"{path}: no row of headings was found. {remedy}")
    seen = ", ".join(map(repr, row))[:200]
    raise ModelError(
        f"{path}, line {line}: there is no column {' or '.join(map(repr, missing))} among {seen}. {remedy}"
    )


def _numbers(cells: Sequence[tuple[str, str]]) -> list[float]:
    """The numbers in (place, text) cells, which must agree on one decimal mark."""
    texts = [text.removesuffix("%").rstrip() for _, text in cells]
    for (place, shown), text in zip(cells, texts):
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text.replace(",", "."))):
            found = f"{shown[:40]!r} is not a number" if shown else "the cell is empty"
            raise ModelError(f"{place}: {found}. Give a plain number, with no unit or separator, or remove the row.")
    certain = {mark for text in texts if not _GROUPED.fullmatch(text) for mark in ".," if mark in text}
    for (place, _), text in zip(cells, texts):
        mark = "," if "," in text else "."
        if _GROUPED.fullmatch(text) and (certain or {"."}) != {mark}:
            raise ModelError(
                f"{place}: in {text!r} the {_MARK_NAMES[mark]} may mark decimals or thousands. "
                "Save the numbers with a decimal point and no thousands separator."
            )
    return [
        float(text.replace(",", ".")) / (100 if shown.endswith("%") else 1) for (_, shown), text in zip(cells, texts)
    ]
