"""Finding the rows of totals and subtotals among a table's records.

A row is left out only if its label and its numbers both say that it is a total. If only one of them does, and the row
may well be one, the file is refused. A named row that merely equals the sum of others is data.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from enum import IntEnum
from functools import lru_cache
from itertools import permutations
from typing import Any

import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.files.spreadsheet.cells import looks_numeric
from sensbilevel.model.files.spreadsheet.table import Row, Table
from sensbilevel.numerics.arrays import Array

ROUNDED = 0.01  # relative; a total of unrounded figures misses the sum of the rounded ones, as 100 misses 3 times 33.3
UNROUNDED = 1e-9  # relative; a row without a total's label must match a sum up to floating-point error
_MOST_GROUPS = 100  # that a subtotal is taken to span, so that the work grows linearly with the file

_TOTAL = (
    r"(?:sub|sous|grand)?tota(?:l|ls|le|les|li|is|ux|al|alt)|\w*summe|(?:ins)?gesamt(?:ergebnis|betrag)?|teilergebnis"
    r"|(?:eind|sub)totaal|delsumma|i alt|yhteensä|razem|ogółem|łącznie|celkem|součet|spolu|összesen|toplam|ukupno"
    r"|итого?|всего|разом|всього|σύνολο|المجموع|الإجمالي|jumlah|tổng(?: cộng)?|weighted (?:average|mean)"
    r"|[合総总總小][計计]|合共|[합소총]계"
)
# These also occur in names, or abbreviate something else, as "Sum" does the summer.
_PERHAPS_TOTAL = (
    r"sum|summa|suma|soma|somme|somma|som|tot|all|alle|overall|combined|ergebnis|gesamt\w+|сумма|\u03c3|計|计|계"
)
_BARE_TOTAL = re.compile(
    rf"(?:(?:grand|sub|sous|gran|genel|ara) )?(?:{_TOTAL})(?: (?:général|general|generale|geral))?"
)
_TOTAL_IN_PHRASE = re.compile(rf"\b(?:{_TOTAL})\b|[合総总總小][計计]$")
_PERHAPS = re.compile(rf"\b(?:{_PERHAPS_TOTAL})\b")
_STATISTICS: dict[re.Pattern[str], Callable[[Array], Any]] = {
    re.compile(r"average|avg|mean|mittel(?:wert)?|durchschnitt|ø|moyenne|m[eé]dia|promedio|gemiddelde|平均"): np.mean,
    re.compile(r"median"): np.median,
    re.compile(r"max(?:imum)?|peak"): np.max,
    re.compile(r"min(?:imum)?"): np.min,
    re.compile(r"count|anzahl"): len,
}
_SPREAD = re.compile(r"std? ?dev|std|sd|standard deviation|variance")
_CODE_PAGES = ("cp1250", "cp1251", "cp1252", "cp1253")
_REMEDY = "Remove the row or, if it is data, give it another label."


class _Label(IntEnum):
    """How clearly a row's label says that it is a total."""

    ORDINARY = 0
    PERHAPS = 1  # "All plants"
    LIKELY = 2  # "North total", "Sum"
    CERTAIN = 3  # "Total", "Zwischensumme"


def may_be_total(table: Table, row: Row) -> bool:
    """Whether the row's label is such that `without_totals` may leave the row out."""
    return any(_label(cell) >= _Label.LIKELY for cell in _label_cells(table, row))


def without_totals(table: Table, records: Sequence[Row], values: Array) -> list[int]:
    """The indices of the records that are data. `values` has their numbers, with NaN for any other cell."""
    texts = [_label_cells(table, row) for row in records]
    labels = [max(map(_label, cells), default=_Label.ORDINARY) for cells in texts]
    if min(labels) >= _Label.LIKELY:  # A table of totals has nothing else to give.
        return list(range(len(records)))
    values = values[:, _amount_columns(values)]
    sums = _Sums(values, np.array(labels) >= _Label.LIKELY)
    kept: list[int] = []
    data_labels: set[str] = set()
    last_total: Row | None = None  # the latest total of the rows above it
    totals_come_first = False
    for index, row in enumerate(records):
        label = " ".join(texts[index])
        if labels[index] >= _Label.LIKELY and label not in data_labels:
            if _matches(values[index], sums.above(), ROUNDED):
                last_total = row
                sums.end_group()
                continue
            if (totals_come_first or not kept) and _matches(values[index], sums.below(index), ROUNDED):
                totals_come_first = True
                sums.end_group()
                continue
            if labels[index] == _Label.CERTAIN and not table.has_number(row):
                if len(table.header.cells) == 1:  # In a single column the total's number stands below its label.
                    last_total = row
                continue
            if labels[index] == _Label.CERTAIN and sums.are_zero() and not np.nan_to_num(values[index]).any():
                continue
            if labels[index] == _Label.CERTAIN or index == len(records) - 1:
                raise table.fault(row, f"{label!r} looks like a total, but is not the sum of other rows. {_REMEDY}")
        elif labels[index] == _Label.PERHAPS and _matches(values[index], sums.above(least=2), UNROUNDED):
            raise table.fault(row, f"{label!r} is the sum of the rows above, and may be their total. {_REMEDY}")
        data_labels.add(label)
        kept.append(index)
        sums.add(index)
    if not kept:
        raise ModelError(f"{table.source.name} has totals, but no rows of data.")
    if last_total is not None and last_total.line < records[kept[-1]].line and not totals_come_first:
        raise table.fault(
            last_total,
            "this row is the total of those above, but more rows follow that no total includes. Remove it, and those "
            "rows too unless they are data.",
        )
    _check_unnamed_totals(table, [records[index] for index in kept], values[kept])
    return kept


class _Sums:
    """The sums with which to compare a row, while the records are gone through from the top."""

    def __init__(self, values: Array, called_total: Array) -> None:
        self._values = np.nan_to_num(values)
        parts = np.where(called_total[:, None], 0.0, self._values)
        self._cumulative = np.cumsum(parts, axis=0)
        self._group_ends = np.append(np.flatnonzero(called_total), len(values) - 1)
        self._running = np.zeros(values.shape[1])
        self._count = 0
        self._group_starts = [(0, self._running)]  # the count and the sum at which each group of rows began

    def add(self, index: int) -> None:
        self._running = self._running + self._values[index]
        self._count += 1

    def end_group(self) -> None:
        self._group_starts.append((self._count, self._running))

    def are_zero(self) -> bool:
        return self._count > 0 and not self._running.any()

    def above(self, least: int = 1) -> Array:
        """A total may span several groups, so each is a possible beginning. It must span `least` rows."""
        starts = [self._group_starts[0], *self._group_starts[-_MOST_GROUPS:]]
        sums = [self._running - before for count, before in starts if self._count - count >= least]
        return np.reshape(sums, (len(sums), len(self._running)))

    def below(self, index: int) -> Array:
        """For a total that heads its rows: the sums up to each later total, and to the end."""
        later = self._group_ends[np.searchsorted(self._group_ends, index, side="right") :]
        return self._cumulative[np.append(later[:_MOST_GROUPS], -1)] - self._cumulative[index]


def _matches(row: Array, sums: Array, tolerance: float) -> bool:
    """Whether the row equals one of the sums in some column. Others may hold prices, which do not add up."""
    return bool((_equal(row, sums, tolerance) & (row != 0)).any())


def _equal(row: Array, others: Array, tolerance: float) -> Array:
    return np.abs(row - others) <= tolerance * np.abs(row)


def _amount_columns(values: Array) -> list[int]:
    """The columns of numbers, except those that only count the rows: there 3 follows 1 and 2 without being a sum."""
    numeric = np.isfinite(values).any(axis=0)
    counts_rows = (np.diff(values, axis=0) == 1).all(axis=0)
    amounts = numeric & ~counts_rows
    return np.flatnonzero(amounts if amounts.any() else numeric).tolist()


def _label_cells(table: Table, row: Row) -> list[str]:
    """The row's name and the text to the left of the wanted numbers. If nothing is to their left, the first text."""
    places = list(range(min(table.places.values())))
    if not any(map(row.cell, places)):
        return [cell for cell in row.cells if _is_text(cell)][:1]
    if table.name_column is not None and table.name_column not in places:
        places.append(table.name_column)
    return [row.cell(place) for place in places if _is_text(row.cell(place))]


def _is_text(cell: str) -> bool:
    """Whether the cell can be a label. One such as "2024 total" begins like a number."""
    return bool(cell) and (not looks_numeric(cell) or bool(_TOTAL_IN_PHRASE.search(cell.lower())))


def _words(text: str) -> str:
    """In lower case, without punctuation and without a unit in brackets."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=\S) ?[(\[][^()\[\]]*[)\]]$", "", text.lower())))


@lru_cache(maxsize=1024)
def _label(text: str) -> _Label:
    """A short file's code page may have been mistaken, and a total that is then garbled must not pass for data."""
    if text.isascii():
        return _label_as_spelt(text)
    spellings = [text]
    for read_as, meant in permutations(_CODE_PAGES, 2):
        with suppress(UnicodeError):
            spellings.append(text.encode(read_as).decode(meant))
    return max(map(_label_as_spelt, spellings))


def _label_as_spelt(text: str) -> _Label:
    words = _words(text.replace("∑", "Σ"))
    if _BARE_TOTAL.fullmatch(words):
        return _Label.CERTAIN
    if _TOTAL_IN_PHRASE.search(words) or _PERHAPS.fullmatch(words):
        return _Label.LIKELY
    return _Label.PERHAPS if _PERHAPS.search(words) else _Label.ORDINARY


def _check_unnamed_totals(table: Table, rows: Sequence[Row], values: Array) -> None:
    """Refuse a sum of other rows that lacks their kind of label, and a last row that sums up in another way."""
    label_places = range(min(table.places.values()))
    kinds = [[_kind(row.cell(place)) for place in label_places] for row in rows]
    amounts = np.nan_to_num(values)
    start = 0  # of the run of rows that have the same kinds of cells
    for index in range(1, len(rows)):
        if kinds[index] == kinds[start]:
            continue
        changes = set(zip(kinds[start], kinds[index]))
        unnamed = ("number", "text") in changes or ("text" not in kinds[index] and _loses_label(changes))
        if unnamed and index - start > 1 and _matches(values[index], amounts[start:index].sum(axis=0), UNROUNDED):
            raise table.fault(
                rows[index], f"the row is the sum of those above, and is not labelled like them. {_REMEDY}"
            )
        start = index
    # Three rows such as 1, 2, 3 add up by chance, but more than that hardly do so in several columns at once.
    filled = np.isfinite(values[-1]) & (values[-1] != 0)
    if len(rows) > 3 and filled.sum() > 1 and _equal(values[-1], amounts[:-1].sum(axis=0), UNROUNDED)[filled].all():
        raise table.fault(
            rows[-1],
            "in every column the row is the sum of those above, so it may be their total. Remove it or, if it is "
            "data, move it up.",
        )
    _check_statistics(table, rows, values)


def _kind(cell: str) -> str:
    if not cell:
        return "empty"
    return "number" if looks_numeric(cell) else "text"


def _loses_label(changes: set[tuple[str, str]]) -> bool:
    return ("text", "empty") in changes or ("number", "empty") in changes


def _check_statistics(table: Table, rows: Sequence[Row], values: Array) -> None:
    """Refuse a closing row such as "Average" that holds what it is called. It is not dropped: it may be a scenario."""
    closing = []
    for row in reversed(rows):
        label = " ".join(_label_cells(table, row))
        statistic = next((one for name, one in _STATISTICS.items() if name.fullmatch(_words(label))), None)
        if statistic is None and not _SPREAD.fullmatch(_words(label)):
            break
        closing.append((label, statistic))
    count = len(rows) - len(closing)
    for index, (label, statistic) in enumerate(reversed(closing), count):
        if statistic is None or count < 2:
            continue
        expected = np.array([statistic(column) for column in values[:count].T])
        if _matches(values[index], expected, ROUNDED):
            raise table.fault(rows[index], f"{label!r} looks like a summary of the rows above. {_REMEDY}")
