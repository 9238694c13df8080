"""The CSV file of a comparison: written as each row ends, and read back to resume."""

import csv
import io
import math
from collections.abc import Callable, Mapping
from typing import Any

from sensbilevel.errors import OptionError
from sensbilevel.runtime.output import FilePath, as_path, check_writable, write_atomically

Row = dict[str, Any]

FINGERPRINT_LENGTH = 16


def _truth(cell: str) -> bool:
    if cell.lower() not in ("true", "false"):
        raise ValueError(f"{cell!r} is neither True nor False")
    return cell.lower() == "true"


def _real(cell: str) -> float:
    return float(cell) if cell else math.nan


def _count(cell: str) -> int | None:
    return int(cell) if cell else None


def _text(cell: str) -> str:
    return cell.removeprefix("'")


COLUMNS: Mapping[str, Callable[[str], Any]] = {
    "problem": _text,
    "method": _text,
    "status": _text,
    "success": _truth,
    "objective": _real,
    "follower_gap": _real,
    "iterations": _count,
    "evaluations": _count,
    "time": _real,
    "hits": _count,
    "multistart": int,
    "seed": int,
    "maximize": _truth,
    "message": _text,
    "fingerprint": _text,
}


def _cell(value: Any) -> Any:
    """A spreadsheet runs text that begins like a formula, unless an apostrophe comes first."""
    if isinstance(value, str):
        risky = value.lstrip().startswith(("=", "+", "-", "@", "'")) or value.startswith(("\t", "\r", "\n"))
        return f"'{value}" if risky else value
    return "" if value is None or value != value else value


class Ledger:
    """The rows of one file by (problem, method), including those of earlier comparisons on other problems."""

    def __init__(self, path: FilePath) -> None:
        check_writable(path)
        self.path = path
        self.rows: dict[tuple[str, str], Row] = {(row["problem"], row["method"]): row for row in self._read()}

    def write(self) -> None:
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(COLUMNS)
        writer.writerows([_cell(row[column]) for column in COLUMNS] for row in self.rows.values())
        write_atomically(self.path, text.getvalue().encode(errors="backslashreplace"))

    def _read(self) -> list[Row]:
        path = as_path(self.path)
        try:
            text = path.read_bytes().decode("utf-8-sig") if path.is_file() else ""
            lines = [line for line in csv.reader(io.StringIO(text, newline="")) if any(line)]
            if lines and lines[0] != list(COLUMNS):
                raise ValueError("its first line is not the header that compare writes")
            cut_short = lines[1:] and (len(lines[-1]) < len(COLUMNS) or len(lines[-1][-1]) < FINGERPRINT_LENGTH)
            return [_parse(number, line) for number, line in enumerate(lines[1 : -1 if cut_short else None], 2)]
        except (OSError, ValueError, csv.Error) as error:
            raise OptionError(
                f"{self.path} exists and cannot be resumed: {error}. It was left as it is. "
                "Choose another file, or delete this one."
            ) from None


def _parse(number: int, line: list[str]) -> Row:
    try:
        if len(line) != len(COLUMNS):
            raise ValueError(f"it has {len(line)} cells, not {len(COLUMNS)}")
        return {column: read(cell) for (column, read), cell in zip(COLUMNS.items(), line)}
    except ValueError as error:
        raise ValueError(f"row {number} is damaged ({error})") from None
