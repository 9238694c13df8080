"""One sheet of an Excel workbook as rows of text, so that it goes through the same checks as a CSV file."""

import datetime
import io
import re
import warnings
import zipfile
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sensbilevel.errors import ModelError, suggestion
from sensbilevel.model.files.spreadsheet.cells import looks_numeric, readings
from sensbilevel.model.files.spreadsheet.table import NO_DELIMITER, Row, Source, Table, find_table
from sensbilevel.model.files.spreadsheet.totals import may_be_total
from sensbilevel.model.files.text import read_bytes

MAX_WORKBOOK_BYTES = 64 * 2**20  # Pictures take up most of a large one, and are not read.
MAX_UNPACKED_BYTES = 64 * 2**20  # Of its XML, which openpyxl turns into Python objects.
MAX_CELLS = 2_000_000  # In the rectangle that a sheet's contents span. A CSV file at its limit has about as many.

_NOT_READ = (".xlsb", ".ods", ".numbers")
_ZIP_MARK = b"PK\x03\x04"
_COMPOUND_FILE_MARK = b"\xd0\xcf\x11\xe0"  # An .xls file begins so, and any workbook with a password.
# Programs that cannot calculate set this, and some of them save 0 as the value of each formula.
_ASKS_FOR_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")

Place = tuple[int, int]  # a row and a column, counted from 1


class _Sheet(NamedTuple):
    """A sheet's title, its cells that are not empty, its merged ranges, and the titles of the other sheets."""

    title: str
    values: dict[Place, Any]
    merged: list[Any]
    others: list[str]


def is_workbook(path: Path) -> bool:
    """Return whether the file is a workbook of any kind. Its content tells, since downloads are often misnamed."""
    return read_bytes(path, MAX_WORKBOOK_BYTES).startswith((_ZIP_MARK, _COMPOUND_FILE_MARK))


def table_in_workbook(path: Path, columns: Mapping[str, Sequence[str]], sheet: str | int | None) -> Table:
    """Return the table on this sheet, by default the first visible one, that has a heading for each of the columns."""
    found = _read_sheet(path, sheet)
    hint = f" The other sheets, for sheet=, are {', '.join(map(repr, found.others))}." if found.others else ""
    source = Source(f"{path}, sheet {found.title!r}", "row", hint)
    if not found.values:
        raise ModelError(f"{source.name} is empty.{hint}")
    left = min(column for _, column in found.values)
    rows = _rows(_with_merged_labels(found), left, source)
    table = find_table(source, lambda _: rows, [NO_DELIMITER], columns)
    _check_merged(table, found, left)
    return table


def _read_sheet(path: Path, sheet: str | int | None) -> _Sheet:
    data = read_bytes(path, MAX_WORKBOOK_BYTES)
    if data.startswith(_COMPOUND_FILE_MARK) or path.suffix.lower() in _NOT_READ:
        raise ModelError(
            f"{path} is a workbook in another format than .xlsx, or has a password. Save it as .xlsx or CSV, with none."
        )
    try:
        import openpyxl
    except ImportError:
        raise ModelError(
            f"Reading {path} needs openpyxl. Run pip install 'sensbilevel[excel]', or save the sheet as CSV."
        ) from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # It warns of styles and extensions that it drops.
            parts = [member for member in archive.infolist() if not member.filename.startswith("xl/media/")]
            if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
                raise ModelError(
                    f"{path} is larger than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB, once unpacked. Copy the "
                    "data to a workbook of their own."
                )
            is_calculated = not _ASKS_FOR_CALCULATION.search(archive.read("xl/workbook.xml"))
            # One reading gives the formulas and the merged ranges, and the other the values that were last saved.
            written = openpyxl.load_workbook(io.BytesIO(data), keep_links=False)
            chosen = _chosen_sheet(written.worksheets, sheet, path)
            saved = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            values = _values(chosen, saved[chosen.title], is_calculated)
    except ModelError:
        raise
    except Exception as error:  # A damaged file raises whatever the parsers of ZIP and XML do.
        raise ModelError(f"{path} cannot be read as a workbook: {error}. Save it as .xlsx or as CSV.") from None
    others = [other.title for other in written.worksheets if other is not chosen]
    return _Sheet(chosen.title, values, list(chosen.merged_cells.ranges), others)


def _chosen_sheet(sheets: Sequence[Any], wanted: Any, path: Path) -> Any:
    titles = [sheet.title for sheet in sheets]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if wanted is None:
        return (visible or sheets)[0]
    if isinstance(wanted, str):
        if wanted in titles:
            return sheets[titles.index(wanted)]
        alike = [sheet for sheet in sheets if sheet.title.strip().casefold() == wanted.strip().casefold()]
        if len(alike) != 1:
            raise ModelError(f"{path} has no sheet {wanted!r}. {suggestion(wanted, titles)}".strip())
        return alike[0]
    remedy = f"Give one of the names {', '.join(map(repr, titles))}."
    if isinstance(wanted, bool) or not hasattr(wanted, "__index__") or not 0 <= wanted < len(sheets):
        raise ModelError(f"{path} has no sheet {wanted!r}; a number counts them from 0. {remedy}")
    if visible[wanted : wanted + 1] != [sheets[wanted]]:
        raise ModelError(f"{path} has a hidden sheet, so it is not clear which one is number {wanted}. {remedy}")
    return sheets[wanted]


def _values(written: Any, saved: Any, is_calculated: bool) -> dict[Place, Any]:
    """Return the cells that are not empty. A formula without a value stands for itself."""
    saved.reset_dimensions()  # Some programs state a size that leaves rows out.
    values = {}
    for row in saved.iter_rows():
        for cell in row:
            if not hasattr(cell, "row"):  # It only fills a gap in the row.
                continue
            place = (cell.row, cell.column)
            value = cell.value
            original = written.cell(*place)
            is_missing = value is None and cell.data_type != "str"  # A formula may well give an empty text.
            if original.data_type == "f" and (is_missing or (value == 0 and not is_calculated)):
                value = getattr(original.value, "text", original.value)
                value = value if isinstance(value, str) else "=TABLE()"
            if value is not None and str(value).strip():
                values[place] = value
    return values


def _with_merged_labels(sheet: _Sheet) -> dict[Place, Any]:
    """Repeat a label that is merged over several rows in each of them, unless that row is otherwise empty."""
    values = dict(sheet.values)
    filled_rows = sorted({row for row, _ in values})
    for merged in sheet.merged:
        label = values.get((merged.min_row, merged.min_col))
        if isinstance(label, str) and not looks_numeric(label):
            below = filled_rows[bisect_right(filled_rows, merged.min_row) : bisect_right(filled_rows, merged.max_row)]
            values |= {(row, merged.min_col): label for row in below}
    return values


def _rows(values: Mapping[Place, Any], left: int, source: Source) -> list[Row]:
    """Return every row down to the last that is filled, beginning at the column `left`."""
    height = max(row for row, _ in values)
    width = max(column for _, column in values) - left + 1
    filled_rows = {row for row, _ in values}
    if len(filled_rows) * width > MAX_CELLS:
        raise ModelError(f"{source.name} spans more than {MAX_CELLS:,} cells. Copy the data to a sheet of their own.")
    rows = []
    for row in range(1, height + 1):
        cells = [values.get((row, left + place), "") for place in range(width)] if row in filled_rows else []
        stored = frozenset(place for place, value in enumerate(cells) if type(value) in (int, float))
        rows.append(Row(row, list(map(_text, cells)), stored))
    return rows


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):  # Its own text, such as "1 day, 6:00:00", would not be told from a label.
        minutes = round(value / datetime.timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02}"
    return str(value).strip().removesuffix(" 00:00:00")


def _check_merged(table: Table, sheet: _Sheet, left: int) -> None:
    """Refuse a wanted heading that spans several columns of data, and a wanted number that spans several cells."""
    numbered = [row for row in table.body if table.has_number(row)]
    for merged in sheet.merged:
        spanned = range(merged.min_col - left, merged.max_col - left + 1)
        value = sheet.values.get((merged.min_row, merged.min_col))
        for place in table.places.values():
            if place not in spanned:
                continue
            if merged.min_row <= table.header.line <= merged.max_row:
                if sum(any(row.cell(other) for row in numbered) for other in spanned) > 1:
                    message = f"the heading is merged over {merged.coord}. Give each of these columns its own."
                    raise table.fault(table.header, message, place)
            elif merged.min_row > table.header.line and readings(_text(value)):
                _check_merged_number(table, merged, place)


def _check_merged_number(table: Table, merged: Any, place: int) -> None:
    """It may be meant for each of the cells or for all of them together, so it is not repeated."""
    first = table.header.line + 1
    for row in table.body[merged.min_row - first : merged.max_row - first + 1]:
        if not row.cell(place) and any(row.cells) and not may_be_total(table, row):
            message = f"the cell is merged with others, in {merged.coord}. Unmerge them, and give each its number."
            raise table.fault(row, message, place)
