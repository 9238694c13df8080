"""Numeric columns from a CSV file or a workbook, as people fill them in."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.files.spreadsheet.decimals import Numbers
from sensbilevel.model.files.spreadsheet.records import records
from sensbilevel.model.files.spreadsheet.table import table_in_text
from sensbilevel.model.files.spreadsheet.totals import may_be_total, without_totals
from sensbilevel.model.files.spreadsheet.workbook import is_workbook, table_in_workbook
from sensbilevel.numerics.arrays import Array, frozen


def read_columns(
    path: str | os.PathLike[str], columns: Mapping[str, Sequence[str]], sheet: str | int | None = None
) -> dict[str, Array]:
    """Read a model's data from a CSV file or an Excel workbook with a row of headings.

    The encoding, the delimiter, the decimal mark and the grouping of digits are detected. Titles, notes, empty rows,
    totals and other columns are passed over. Headings ignore case, spaces and punctuation, so "T K" also finds "t (K)".

    Args:
        path: The file. A workbook (.xlsx or .xlsm) needs the extra `excel`.
        columns: For each column that is wanted, its name and the other headings under which it may appear.
        sheet: The name of a workbook's sheet, or its position from 0. The default is the first that is not hidden.

    Returns:
        An array for each name.

    Raises:
        ModelError: If a column is missing, a cell is empty, is not a number or is ambiguous, or a row may be either
            data or a total. A formula whose value was not saved is no number. The message gives the line.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"The data must be the path of a CSV file or a workbook, not {path!r}.")
    path = Path(os.path.expanduser(path))
    if is_workbook(path):
        table = table_in_workbook(path, columns, sheet)
    elif sheet is None:
        table = table_in_text(path, columns)
    else:
        raise ModelError(f"{path} is not a workbook, so it has no sheet {sheet!r}. Leave out sheet=.")
    rows = records(table)
    numbers = Numbers(table, rows)
    values = numbers.matrix()
    places = list(table.places.values())
    # A faulty cell spoils the sum of its column, so it is reported before a total that does not add up.
    for record, column in np.argwhere(np.isnan(values[:, places])).tolist():
        if not may_be_total(table, rows[record]):
            numbers.check(record, places[column])
    data = without_totals(table, rows, values)
    for record, column in np.argwhere(np.isnan(values[data][:, places])).tolist():
        numbers.check(data[record], places[column])
    return {name: frozen(values[data, place]) for name, place in table.places.items()}
