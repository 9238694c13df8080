"""Telling the rows of data, the records, from the notes, units and empty rows among them.

A row without numbers in the wanted columns is passed over only if something shows that it is no record. Otherwise it
is a record with a missing value, and to drop it would shift every later entry.
"""

import re
from collections.abc import Sequence
from itertools import product
from typing import Literal

from sensbilevel.errors import ModelError
from sensbilevel.model.files.spreadsheet.cells import is_currency_sign, is_placeholder, looks_numeric, why_no_number
from sensbilevel.model.files.spreadsheet.table import Row, Table
from sensbilevel.model.files.spreadsheet.totals import may_be_total

# Where a row stands: between the headings and the numbers, among these, right below them, or after an empty row.
Zone = Literal["above", "among", "below", "footer"]

_NOTE_WORDS = (
    r"sources?|notes?|remarks?|comments?|quellen?|hinweis|anmerkung(?:en)?|remarque|fuente|fonte|notas?|bron|källa"
    r"|источник|примечание|出典|注|来源"
)
# These mark a note even if the row has a number in a wanted column, as "Source: Smith, 2019" has.
_CERTAIN_NOTE = re.compile(rf"#(?![0-9])|//|(?:{_NOTE_WORDS}) ?:|.*:$", re.IGNORECASE)
_NOTE = re.compile(
    rf"[#*†‡©%]|//|\(?[0-9a-z]\) |[^:]*[^\W\d] ?:(?: |$)|(?:{_NOTE_WORDS}|end(?: of \w+)?|eof)$"
    r"|(?:generated|exported|created|printed|prepared|updated|downloaded|copyright|page)\b"
    r"|(?:\w+ed|data|taken) (?:by|from|on|at|in) |\(?\d+ (?:rows?|records?)\b",
    re.IGNORECASE,
)
_RULE = re.compile(r"[-=_+: ]*[-=_]{3}[-=_+: ]*|```\w*|~~~\w*")  # or a Markdown fence
_UNIT = re.compile(
    r"[(\[].*[)\]]|in .+|x ?10+|.*[/^°*].*|.*\bper\b.*|-"
    r"|(?:[kMGTmµμcdhn]?(?:g|t|m|s|l|L|W|Wh|J|Pa|bar|mol|V|A|VA|N|Hz))[23]?"
    r"|[KhdFC]|k?cal|M*Btu|min|atm|psi[ag]?|pp[mb]|lbs?|ft|gal|bbl|rpm|pcs|p\.?u\.?|[kMT]?(?:EUR|USD|GBP|CHF|JPY|CNY|INR)"
    r"|(?i:(?:unit|ton|tonne|hour|day|year|euro|dollar|piece|kelvin|fraction|number|count|thousand|million"
    r"|\w*(?:watt|gram|metre|meter|litre|liter))s?)"
)
_UNITS_LABEL = re.compile(
    r"[(\[].*[)\]]|-|units?|name|id|label|text|einheit(?:en)?|unités?|unidad(?:es)?", re.IGNORECASE
)
_OTHER_UNIT = re.compile(r"[(\[]?(?:(?:°|deg) ?[CF]|(?:mol|wt|mass|in)? ?%)[)\]]?", re.IGNORECASE)
_SENTENCE_WORDS = 4  # Fewer may be a name, such as "Salt Lake City".


def records(table: Table) -> list[Row]:
    """The rows that hold data or totals, including those in which a wanted value is missing."""
    numbered = [position for position, row in enumerate(table.body) if table.has_number(row)]
    if not numbered:
        for row, place in product(table.body, table.places.values()):
            if is_placeholder(row.cell(place)):
                raise table.fault(row, why_no_number(row.cell(place)), place)
        raise ModelError(f"{table.source.name} has headings but no rows of numbers below them.")
    layout = _Layout(table, [table.body[position] for position in numbered])
    # In a double-spaced file an empty row says nothing.
    spaced = len(numbered) > 1 and not any(any(table.body[position + 1].cells) for position in numbered[:-1])
    found: list[Row] = []
    zone: Zone = "above"
    for position, row in enumerate(table.body):
        if table.has_number(row):
            set_off = bool(found) and not spaced and not any(table.body[position - 1].cells)
            layout.check_cell_count(row)
            layout.check_is_no_note(row, set_off)
            found.append(row)
            zone = "below" if position == numbered[-1] else "among"
        elif not any(row.cells):
            # In a file of one column, this is how an empty cell is saved.
            is_gap = (zone == "among" or position + 1 == numbered[0]) and not (spaced and not table.body[0].cells)
            if (len(table.header.cells) == 1 and row.cells == [""]) or (layout.is_one_column and is_gap):
                found.append(row)
            elif zone == "below" and not (spaced and position == numbered[-1] + 1):
                zone = "footer"
        elif table.repeats_header(row):
            zone = "above"
        elif not layout.is_remark(row, zone):
            found.append(row)
    return found


class _Layout:
    """What the rows with numbers look like, so that the others can be compared with them."""

    def __init__(self, table: Table, numbered: Sequence[Row]) -> None:
        self._table = table
        self._wanted = list(table.places.values())
        self._width = len(table.header.cells)
        self._numeric = set(self._wanted)
        self._coded: set[int] = set()  # columns of labels with digits, such as "P1" or "Jan 2024"
        self._labelled: set[int] = set()
        self._filled: set[int] = set()
        self._most_words = 0
        for place in range(self._width):
            cells = [row.cell(place) for row in numbered if row.cell(place)]
            if cells:
                self._filled.add(place)
            if place in self._wanted or not _most(len(cells), numbered):
                continue
            if _most(sum(map(looks_numeric, cells)), cells):
                self._numeric.add(place)
                continue
            self._labelled.add(place)
            self._most_words = max(self._most_words, *(len(cell.split()) for cell in cells))
            if len(cells) > 1 and all(map(_has_digit, cells)):
                self._coded.add(place)
        self.is_one_column = len(self._filled) == 1 and sum(map(bool, table.header.cells)) == 1
        self._shortest = min(len(row.cells) for row in numbered)
        firsts = [_first_text(row) for row in numbered]
        like_notes = [text for text in firsts if _NOTE.match(text) or _CERTAIN_NOTE.match(text)]
        self._labels_look_like_notes = _most(len(like_notes), firsts)

    def check_cell_count(self, row: Row) -> None:
        """Refuse a row whose numbers may not belong to the columns in which they stand."""
        if any(row.cells[self._width :]):
            raise self._table.fault(
                row,
                f"the row has more cells than the {self._width} headings. If its numbers hold commas or spaces, put "
                "them in quotes, or save the file with semicolons between the cells.",
            )
        if self._table.delimiter == " " and any(not row.cell(place) for place in self._numeric - set(self._wanted)):
            raise self._table.fault(
                row,
                "the row has fewer cells than the others, and spaces do not show which one is missing. Fill it in, or "
                "save the file with commas between the cells.",
            )

    def check_is_no_note(self, row: Row, set_off: bool) -> None:
        """Refuse a note that has a number in a wanted column. `set_off` says that an empty row precedes it."""
        first = _first_text(row)
        marked = _CERTAIN_NOTE.match(first) and not self._labels_look_like_notes
        out_of_place = set_off and 0 in self._numeric and first == row.cells[0] and not looks_numeric(first)
        if (marked or out_of_place) and not is_placeholder(first) and not may_be_total(self._table, row):
            raise self._table.fault(
                row,
                f"the row begins like a note, with {first[:40]!r}, but has a number in a wanted column. Remove the "
                "row or, if it is data, change its label.",
            )

    def is_remark(self, row: Row, zone: Zone) -> bool:
        """Whether a row without a wanted number is a note, a rule, a row of units or part of another table."""
        if self._table.delimiter == " " and any(row.cells[self._width :]) and not looks_numeric(_first_text(row)):
            row = Row(row.line, [" ".join(row.cells).strip()])  # Words that overrun the columns are one text.
        filled = [place for place, cell in enumerate(row.cells) if cell]
        first = _first_text(row)
        if any(_swallows_rows(cell, self._table.delimiter) for cell in row.cells):
            raise self._table.fault(row, "a quotation mark above is not closed, and joins several rows. Remove it.")
        if all(_RULE.fullmatch(row.cells[place]) for place in filled) and (self._width > 1 or zone != "among"):
            return True
        if _NOTE.match(first) and not is_placeholder(first) and not self._labels_look_like_notes:
            return True
        if zone in ("below", "footer") and self._is_beside(filled):
            return True
        if any(looks_numeric(row.cell(place)) for place in self._numeric) and not self._is_sentence(row, filled):
            return False
        if zone == "above" and any(self._table.wanted(row)):
            self._check_units(row)
            return self._is_units(row, filled)
        if any(map(is_placeholder, self._table.wanted(row))):
            return False
        if zone == "footer":
            return True
        if len(filled) > 1:
            return zone == "above" and self._is_units(row, filled)
        return self._is_lone_note(row, filled[0], zone)

    def _is_beside(self, filled: Sequence[int]) -> bool:
        """Whether the cells lie beyond an empty column, and so belong to a longer table beside this one."""
        gaps = [
            place for place in range(self._width) if place not in self._filled and not self._table.header.cells[place]
        ]
        left = max((place for place in gaps if place < min(self._wanted)), default=-1)
        right = min((place for place in gaps if place > max(self._wanted)), default=self._width)
        has_several_columns = right - left > 2  # A single one may only be set off from its labels.
        return has_several_columns and not any(left < place < right for place in filled)

    def _check_units(self, row: Row) -> None:
        for place in self._wanted:
            if _OTHER_UNIT.fullmatch(row.cell(place)):
                raise self._table.fault(
                    row,
                    f"nothing is converted from the unit {row.cell(place)!r}. Give the numbers in the model's own "
                    "unit, and remove this row.",
                    place,
                )

    def _is_units(self, row: Row, filled: Sequence[int]) -> bool:
        """Whether a row right below the headings holds units or more headings, and not the first record."""
        above_numbers = [row.cells[place] for place in filled if place in self._numeric]
        if any(is_placeholder(cell) and cell != "-" for cell in above_numbers):
            return False
        words = {cell for cell in above_numbers if cell != "-"}
        if len(words) > 1 or any(map(_is_unit, words)):
            return True
        if any(looks_numeric(word) for cell in words for word in cell.split()):  # as in "about 50"
            return False
        labels = [place for place in filled if place in self._labelled and not _UNITS_LABEL.fullmatch(row.cells[place])]
        if any(place not in self._coded or _has_digit(row.cells[place]) for place in labels):
            return False
        # Dashes alone are missing values, unless the label that every record has is missing too.
        return bool(words or self._labelled)

    def _is_lone_note(self, row: Row, place: int, zone: Zone) -> bool:
        """Whether a row's only text is a note, and not a record's label or a word in place of its number."""
        text = row.cells[place]
        if self._width == 1:
            return zone == "below" and self._is_sentence(row, [place])
        if place in self._numeric:
            return not is_placeholder(text)
        if place not in self._labelled or (place in self._coded and not _has_digit(text)):
            return True
        typed_without_delimiters = len(row.cells) < self._shortest and len(text.split()) > self._most_words
        return typed_without_delimiters or self._is_sentence(row, [place])

    def _is_sentence(self, row: Row, filled: Sequence[int]) -> bool:
        """Whether the row's only text is longer than any label, and not mostly capitalised as a name is."""
        words = row.cells[filled[0]].split()
        if len(filled) > 1 or len(words) < max(_SENTENCE_WORDS, self._most_words + 1):
            return False
        return _most(sum(not word[0].isupper() for word in words), words)


def _most(count: int, among: Sequence[object]) -> bool:
    return 2 * count > len(among)


def _first_text(row: Row) -> str:
    return next(filter(None, row.cells), "")


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def _is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text)) or any(map(is_currency_sign, text))


def _swallows_rows(cell: str, delimiter: str) -> bool:
    later_lines = cell.split("\n")[1:]
    return any(delimiter in line and looks_numeric(line.rpartition(delimiter)[2]) for line in later_lines)
