"""Numeric columns from a CSV file, as spreadsheets save it."""

import csv
import io
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from sensbilevel.errors import ModelError
from sensbilevel.model.files.text import encoding_note, read_text
from sensbilevel.model.files.tokens import plain
from sensbilevel.numerics.arrays import Array, frozen

_DELIMITERS = (",", ";", "\t", "|", " ")
_SPACERS = " '\u2019\u02bc"  # These group digits under either decimal mark. Wide and thin spaces are plain by then.
_NUMBERS = {  # by decimal mark
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?[0-9])"
        rf"(?:[1-9][0-9]{{0,2}}(?P<group>[{other}{_SPACERS}])[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*+"
        rf"|[1-9][0-9]?(?P<lakh>[{other} ])(?:[0-9]{{2}}(?P=lakh))++[0-9]{{3}}|[0-9]*+)"  # India's 12,34,567
        rf"(?:[{mark}](?:(?:[0-9]{{3}} )++[0-9]{{1,4}}|[0-9]*+))?(?:[eE][-+]?[0-9]+)?"  # and the SI's 0.123 45
    )
    for mark, other in (".,", ",.")
}
_OTHER_UNIT = re.compile(r"[(\[]?(?:(?:°|deg) ?[CF]|(?:mol|wt|mass)? ?%)[)\]]?", re.IGNORECASE)
_MARK_NAMES = {".": "point", ",": "comma"}

Row = tuple[int, list[str]]  # the line's number and its cells


def read_columns(path: str | os.PathLike[str], columns: Mapping[str, Sequence[str]]) -> dict[str, Array]:
    """Read a model's data from a CSV file with a row of headings.

    The encoding, the delimiter, the decimal mark and the grouping of digits are detected. Titles, notes, empty rows
    and other columns are passed over. Headings ignore case, spaces and punctuation, so "T K" also finds "t (K)".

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
                "If its numbers hold commas or spaces, put them in quotes, or save the file with semicolons between "
                "the cells."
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
    remedy = f"The file needs a row of headings such as: {', '.join(headings)}.{encoding_note(path)}"
    if not count:
        raise ModelError(f"{path}: no row of headings was found. {remedy}")
    seen = ", ".join(map(repr, row))[:200]
    raise ModelError(
        f"{path}, line {line}: there is no column {' or '.join(map(repr, missing))} among {seen}. {remedy}"
    )


def _numbers(cells: Sequence[tuple[str, str]]) -> list[float]:
    """The numbers in (place, text) cells. Those that can be read in one way only say how to read the rest."""
    readings = [_readings(text.removesuffix("%").rstrip()) for _, text in cells]
    for (place, text), reading in zip(cells, readings):
        if not reading:
            found = f"{text[:40]!r} is not a number" if text else "the cell is empty"
            raise ModelError(f"{place}: {found}. Give one number, with no unit, or remove the row.")
    certain = [(mark, text) for (_, text), reading in zip(cells, readings) if len(reading) == 1 for mark in reading]
    decimal = {mark for mark, _ in certain} or {"."}
    grouping = {sign for mark, text in certain for sign in _MARK_NAMES if sign != mark and sign in text}
    numbers = []
    for (place, text), reading in zip(cells, readings):
        values = set(reading.values())
        if len(values) > 1:  # 1,234 is a thousand and more, or little over one
            sign = "," if "," in text else "."
            if len(decimal) > 1 or sign not in decimal | grouping:
                raise ModelError(
                    f"{place}: in {text!r} the {_MARK_NAMES[sign]} may mark decimals or thousands. "
                    "Save the numbers with a decimal point and no thousands separator."
                )
            values = {reading[mark] for mark in decimal}
        numbers.append(values.pop() / (100 if text.endswith("%") else 1))
    return numbers


def _readings(text: str) -> dict[str, float]:
    """The value under each decimal mark with which `text` is a finite number."""
    values = {
        mark: float(re.sub(rf"[^-+0-9eE{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }
    # Nobody groups the digits before an exponent, so the mark in 1.234E+05 is a decimal one.
    if "e" in text.lower() and len(set(values.values())) > 1:
        del values["." if "," in text else ","]
    return {mark: value for mark, value in values.items() if math.isfinite(value)}
