"""Reading a column's numbers, and deciding whether the mark in 1.234 or 1,234 is a decimal one."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from sensbilevel.model.files.spreadsheet.cells import readings, why_no_number
from sensbilevel.model.files.spreadsheet.table import NO_DELIMITER, Row, Table
from sensbilevel.numerics.arrays import Array

_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
# A spreadsheet separates cells by commas where the decimal mark is a point, and by semicolons where it is a comma.
_USUAL_MARK = {",": ".", ";": ","}
# A day such as 01.02 and an ordinal such as 3. say nothing about the decimal mark.
_DAY_OR_ORDINAL = re.compile(r"0[0-9]\.[0-9]+|[0-9]+\.")
_AT_HOME_AMONG_THOUSANDS = 100  # Beside a number this large, the text 1.234 may well mean 1234.


class Numbers:
    """The numbers in a table's records."""

    def __init__(self, table: Table, records: Sequence[Row]) -> None:
        self._table = table
        self._records = records
        self._places = range(len(table.header.cells))
        self._readings = [[_readings_at(row, place) for row in records] for place in self._places]
        self._certain = [self._certain_cells(place) for place in self._places]
        self._marks = [self._decimal_mark(place) for place in self._places]

    def matrix(self) -> Array:
        """A row for each record and a column for each heading, with NaN wherever a cell is not clearly a number."""
        return np.array([[_value(one, mark) for one in column] for column, mark in zip(self._readings, self._marks)]).T

    def check(self, record: int, place: int) -> None:
        """Refuse a cell that is not clearly a number."""
        row = self._records[record]
        text = row.cell(place)
        reading = self._readings[place][record]
        if not reading:
            message = why_no_number(text)
            if not text and sum(map(bool, row.cells)) == 1:
                message += " If the row is a title or a note, begin it with #."
            raise self._table.fault(row, message, place)
        if math.isnan(_value(reading, self._marks[place])):
            remedy = (
                "Save the numbers with a decimal point and no thousands separator, and with commas between the cells."
            )
            if self._table.delimiter == NO_DELIMITER:
                remedy = "The cell holds text; convert it to a number."
            mark = _MARK_NAMES[_mark_in(text)]
            raise self._table.fault(row, f"in {text!r} the {mark} may mark decimals or thousands. {remedy}", place)

    def _certain_cells(self, place: int) -> list[tuple[str, str]]:
        """The decimal mark and the text of each cell that is a number under one mark only."""
        return [
            (next(iter(reading)), row.cell(place))
            for row, reading in zip(self._records, self._readings[place])
            if len(reading) == 1 and not _DAY_OR_ORDINAL.fullmatch(row.cell(place))
        ]

    def _decimal_mark(self, place: int) -> str | None:
        """The mark by which to read the column's ambiguous cells, or None if the file does not settle it."""
        cells = [(row.cell(place), set(one.values())) for row, one in zip(self._records, self._readings[place])]
        ambiguous = [text for text, values in cells if len(values) > 1]
        if not ambiguous:
            return None
        signs = set(map(_mark_in, ambiguous))
        whole = [text.lstrip("+-") for text, _ in cells if re.fullmatch("[-+]?[0-9]+", text)]
        # The nearest evidence counts, since a file may be pasted together from several sources.
        for places in ([place], self._table.places.values(), self._places):
            if marks := {mark for other in places for mark, _ in self._certain[other]}:
                break
        else:
            return "." if signs == {"."} and not self._points_may_group(place, ambiguous, whole) else None
        if len(marks) > 1:
            return None
        mark = marks.pop()
        if signs == {mark} or self._groups_digits(mark, places):
            return mark
        # Reading a sign as a separator multiplies by a thousand, so nothing in the file may speak against it.
        may_be_a_slip = bool(self._certain[place]) and not self._groups_digits(mark, self._places)
        ungrouped = any(len(text) > 3 for text in whole)
        if may_be_a_slip or ungrouped or _USUAL_MARK.get(self._table.delimiter, mark) != mark:
            return None
        return mark

    def _groups_digits(self, mark: str, places: Iterable[int]) -> bool:
        """Whether a cell with this decimal mark certainly has the other sign between its thousands."""
        return any(own == mark and _OTHER_MARK[mark] in text for place in places for own, text in self._certain[place])

    def _points_may_group(self, place: int, ambiguous: Sequence[str], whole: Sequence[str]) -> bool:
        """Whether there is reason to doubt the decimal point, in a file in which no cell settles the mark."""
        if self._table.delimiter == NO_DELIMITER:
            # A workbook's numbers do not show how its text was typed, but only what size to expect.
            stored = [abs(float(row.cell(place))) for row in self._records if place in row.stored]
            return not stored or max(stored) >= _AT_HOME_AMONG_THOUSANDS
        if any(len(text) > 3 for text in whole):  # 1500 shows that the column's digits are not grouped
            return False
        if len(self._places) > 1 and self._table.delimiter in _USUAL_MARK:
            return _USUAL_MARK[self._table.delimiter] == ","
        # A format that writes 1.200 for 1.2 would write 7.000 for 7. And 980 is more at home beside 1234 than 1.234.
        padded = any(text.endswith("0") for text in ambiguous)
        return any(padded or len(text) == 3 for text in whole)


def _readings_at(row: Row, place: int) -> dict[str, float]:
    if place in row.stored:
        return dict.fromkeys(_MARK_NAMES, float(row.cell(place)))
    return readings(row.cell(place))


def _mark_in(text: str) -> str:
    return "," if "," in text else "."


def _value(reading: dict[str, float], mark: str | None) -> float:
    values = set(reading.values())
    if len(values) == 1:
        return values.pop()
    return math.nan if mark is None else reading.get(mark, math.nan)
