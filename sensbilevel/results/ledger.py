"""The CSV file of a comparison: written as each row ends, and read back to resume."""

import csv
import io
import math
import os
import tempfile
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from sensbilevel.errors import OptionError
from sensbilevel.results.fingerprint import is_whole
from sensbilevel.runtime.output import FilePath, as_path, check_writable, is_stream, write_atomically

Row = dict[str, Any]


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
    "pessimistic": _truth,
    "fingerprint": _text,
}
_OLD_HEADER = [column for column in COLUMNS if column != "pessimistic"]  # Every row of such a file is optimistic.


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
        self._stream = is_stream(path)
        saved = [] if self._stream else self._read()
        self.rows: dict[tuple[str, str], Row] = {(row["problem"], row["method"]): row for row in saved}
        self._behind = self._stream  # whether the file lacks a row
        self._spare: Path | None = None  # has every row while the file is behind

    def add(self, row: Row) -> None:
        self.rows[row["problem"], row["method"]] = row
        self._behind = True
        if not self._stream:  # It cannot be rewritten, so it gets the table once, at the end.
            self._write()

    def close(self) -> str | None:
        """Write for the last time, and return the path that holds the rows. Warns if that is not the one asked for."""
        error = self._write()
        if error is None or not self._behind:
            return os.fspath(self.path)
        if self._spare is None:
            warnings.warn(f"{error} The rows are only in the table of results.", stacklevel=3)
            return None
        warnings.warn(f"{error} All rows are in {self._spare}. To resume, move it over {self.path}.", stacklevel=3)
        return str(self._spare)

    def _write(self) -> OptionError | None:
        """A file that is locked, or on a full disk, must not end the comparison: its rows go to a spare one."""
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(COLUMNS)
        writer.writerows([_cell(row[column]) for column in COLUMNS] for row in self.rows.values())
        content = text.getvalue().encode(errors="backslashreplace")
        outdated = self._spare
        failure = None
        try:
            write_atomically(self.path, content)
            self._behind = False
            self._spare = None
        except OptionError as error:
            failure = error
            if self._behind and not self._stream:
                self._spare = self._write_spare(content)
        if outdated is not None and self._spare != outdated and (self._spare or not self._behind):
            with suppress(OSError):
                outdated.unlink()
        return failure

    def _write_spare(self, content: bytes) -> Path | None:
        path = as_path(self.path).absolute()
        name = f"{path.stem}-{os.urandom(4).hex()}.csv"
        with suppress(OSError):  # There may be no usable temporary directory.
            for spare in filter(None, (self._spare, path.with_name(name), Path(tempfile.gettempdir(), name))):
                with suppress(OptionError):
                    write_atomically(spare, content)
                    return spare
        return None

    def _read(self) -> list[Row]:
        path = as_path(self.path)
        try:
            text = path.read_bytes().decode("utf-8-sig") if path.is_file() else ""
            lines = [line for line in csv.reader(io.StringIO(text, newline="")) if any(line)]
            if not lines:
                return []
            header, *body = lines
            if header not in (list(COLUMNS), _OLD_HEADER):
                raise ValueError("its first line is not the header that compare writes")
            if body and (len(body[-1]) < len(header) or not is_whole(body[-1][-1])):  # The last row was cut short.
                body.pop()
            return [_parse(number, header, line) for number, line in enumerate(body, 2)]
        except PermissionError as error:
            raise OptionError(
                f"Cannot read {self.path}: {error.strerror}. Close any program that has it open, or choose another."
            ) from None
        except (OSError, ValueError, csv.Error) as error:
            raise OptionError(
                f"{self.path} exists and cannot be resumed: {error}. It was left as it is. "
                "Choose another file, or delete this one."
            ) from None


def _parse(number: int, header: list[str], line: list[str]) -> Row:
    try:
        if len(line) != len(header):
            raise ValueError(f"it has {len(line)} cells, not {len(header)}")
        row = {"pessimistic": False} | {column: COLUMNS[column](cell) for column, cell in zip(header, line)}
        if row["success"] and not math.isfinite(row["objective"]):
            raise ValueError("it is a success, but has no finite objective")
        return row
    except ValueError as error:
        raise ValueError(f"row {number} is damaged ({error})") from None
