"""Finding the delimiter and the row of headings in a CSV file, or that row on a sheet."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from sensbilevel.errors import ModelError
from sensbilevel.model.files.spreadsheet.cells import cleaned, looks_numeric
from sensbilevel.model.files.text import encoding_note, read_text
from sensbilevel.model.files.tokens import plain

NO_DELIMITER = "\0"  # This stands for a workbook's, whose cells come apart. No text holds it.
_DELIMITERS = (",", ";", "\t", "|", " ")
_DISTINCT = 0.7  # the least share of rows with a name of their own; those of subtotals may repeat


class Source(NamedTuple):
    """How errors name the file and one of its rows, and the hint that they add if a heading is not found."""

    name: str
    row_word: str
    hint: str

    def at(self, row: "Row") -> str:
        return f"{self.name}, {self.row_word} {row.line}"


class Row(NamedTuple):
    """A line's number and its cells. An empty line has none.

    `stored` has the places of the cells that a workbook holds as numbers, and not as text.
    """

    line: int
    cells: list[str]
    stored: frozenset[int] = frozenset()

    def cell(self, place: int) -> str:
        """The text in a column, which is empty if the row ends before it."""
        return self.cells[place] if place < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """The row of headings, the rows below it with their cells cleaned, and the place of each wanted column."""

    source: Source
    delimiter: str
    header: Row
    body: list[Row]
    places: dict[str, int]

    def fault(self, row: Row, message: str, place: int | None = None) -> ModelError:
        """An error that gives the row's line, and the column if there is one."""
        column = "" if place is None else f", column {self.header.cells[place]!r}"
        return ModelError(f"{self.source.at(row)}{column}: {message}")

    def wanted(self, row: Row) -> list[str]:
        """The row's cells in the wanted columns."""
        return [row.cell(place) for place in self.places.values()]

    def has_number(self, row: Row) -> bool:
        """Whether any wanted cell of the row is meant as a number."""
        return any(map(looks_numeric, self.wanted(row)))

    def repeats_header(self, row: Row) -> bool:
        return all(_bare(row.cell(place)) == _bare(self.header.cells[place]) for place in self.places.values())

    @cached_property
    def name_column(self) -> int | None:
        """The place of the first column whose text tells the rows apart, unlike that of a status or a remark."""
        rows = [row for row in self.body if self.has_number(row)]
        for place in range(len(self.header.cells)):
            names = {row.cell(place) for row in rows} - {""}
            if sum(not looks_numeric(name) for name in names) > _DISTINCT * len(rows):
                return place
        return None

    def first_line_of_numbers(self) -> int | None:
        return next((row.line for row in self.body if self.has_number(row)), None)


def table_in_text(path: Path, columns: Mapping[str, Sequence[str]]) -> Table:
    """Return the table in a CSV file that has a heading for each of the columns."""
    expected = [heading for name, others in columns.items() for heading in (name, *others)]
    # A line of blanks is an empty line, and not a row with one empty cell.
    text = re.sub(r"(?m)^[ \t]+$", "", read_text(path, expected))
    delimiters = [delimiter for delimiter in _DELIMITERS if delimiter in text or delimiter == _DELIMITERS[0]]
    return find_table(Source(str(path), "line", encoding_note(path)), partial(_rows, text), delimiters, columns)


def find_table(
    source: Source, split: Callable[[str], list[Row]], delimiters: Sequence[str], columns: Mapping[str, Sequence[str]]
) -> Table:
    """Return the table under the row that has a heading for each of the columns. `split` gives a delimiter's rows."""
    headings = {name: {_bare(heading) for heading in (name, *others)} for name, others in columns.items()}
    best: Table | None = None
    closest = Row(0, [])
    fewest_missing = list(headings)
    for delimiter in delimiters:
        if best is not None and delimiter == " " and _width(best.header) > 1:
            continue
        rows = split(delimiter)
        # A title may be the very name of a wanted column, so the search goes on until the numbers begin.
        end = None if best is None else best.first_line_of_numbers()
        for position, row in enumerate(rows):
            if end is not None and row.line >= end:
                break
            places = _places(row, headings)
            missing = [name for name in places if not places[name]]
            if len(missing) < len(fewest_missing):
                closest = row
                fewest_missing = missing
            if missing or (best is not None and not _replaces(row, best, delimiter, rows[position + 1 :])):
                continue
            body = [one._replace(cells=list(map(cleaned, one.cells))) for one in rows[position + 1 :]]
            best = Table(source, delimiter, row, body, {name: places[name][0] for name in places})
            end = best.first_line_of_numbers()
    if best is None:
        every_row = (row for delimiter in delimiters for row in split(delimiter))
        raise _no_header(source, every_row, headings, closest, fewest_missing)
    for name, found in _places(best.header, headings).items():
        if len(found) > 1:
            raise best.fault(best.header, f"two columns are headed as {name!r}. Rename or remove one.")
    return best


def _replaces(row: Row, earlier: Table, delimiter: str, below: Sequence[Row]) -> bool:
    """Whether `row` is the real row of headings, and the one found so far only a title."""
    if row.line <= earlier.header.line or _width(row) <= _width(earlier.header):
        return False
    # Any note splits at its spaces, so those count only if the numbers below are split alike.
    first = next((one for one in below if any(map(looks_numeric, one.cells))), None)
    return first is not None and (delimiter != " " or _width(first) == _width(row))


def _width(row: Row) -> int:
    return sum(map(bool, row.cells))


def _rows(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        return []


def _bare(heading: str) -> str:
    """Only the letters and digits, and a percent sign, since that changes what the numbers mean."""
    bare = "".join(filter(str.isalnum, plain(heading).casefold()))
    return f"{bare}%" if "%" in heading else bare


def _places(row: Row, headings: Mapping[str, set[str]]) -> dict[str, list[int]]:
    bare = [_bare(cell) for cell in row.cells]
    return {name: [place for place, cell in enumerate(bare) if cell in headings[name]] for name in headings}


def _no_header(
    source: Source, rows: Iterable[Row], headings: Mapping[str, set[str]], closest: Row, missing: Sequence[str]
) -> ModelError:
    in_percent = {name: {f"{heading}%" for heading in headings[name]} for name in missing}
    for row in (row for row in rows if any("%" in cell for cell in row.cells)):
        for name, places in _places(row, in_percent).items():
            if places:
                return ModelError(
                    f"{source.at(row)}: there is no column {name!r}, and {row.cells[places[0]]!r} is not taken "
                    "for it because of the sign '%'. Give fractions under a heading without it, or ask for that "
                    "heading to get the numbers as they stand."
                )
    remedy = f"The file needs a row of headings such as: {', '.join(headings)}.{source.hint}"
    if len(missing) == len(headings):
        return ModelError(f"{source.name}: no row of headings was found. {remedy}")
    seen = ", ".join(map(repr, closest.cells))[:200]
    return ModelError(
        f"{source.at(closest)}: there is no column {' or '.join(map(repr, missing))} among {seen}. {remedy}"
    )
