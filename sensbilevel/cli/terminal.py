"""Standard output and standard error: results go to one, and everything else to the other."""

import json
import os
import shutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TextIO

from sensbilevel.errors import OptionError
from sensbilevel.runtime import signals
from sensbilevel.tables import PROSE_WIDTH, Table, as_text, printable

# The exit codes
SUCCESS = 0
UNVERIFIED = 1
BAD_INPUT = 2
INTERRUPTED = 130


def interrupted_code() -> int:
    """Return the exit code of a run that was cut short. By convention it is 128 plus the number of the signal."""
    return signals.TERMINATED if signals.terminated() else INTERRUPTED


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty()


def screen_width() -> int:
    """Return the columns that output should keep within."""
    return shutil.get_terminal_size().columns if is_terminal(sys.stdout) else PROSE_WIDTH


def note(text: str) -> None:
    with suppress(OSError):
        _write(sys.stderr, "\n".join(map(printable, text.splitlines())) + "\n")


def print_text(text: str) -> None:
    try:
        _write(sys.stdout, text if text.endswith("\n") else text + "\n")
    except BrokenPipeError:
        pass  # The reader, such as `head`, has what it wanted. Files and the exit code must not suffer.
    except OSError as error:
        raise OptionError(f"Cannot write to standard output: {error.strerror}.") from error


def print_json(document: Any) -> None:
    print_text(json.dumps(document, allow_nan=False))


def print_tables(tables: Sequence[Table], verdict: bool | None = None) -> None:
    """Wrapped and styled on a terminal, plain otherwise. `verdict` colours the first title green or red."""
    print_text(_styled(tables, verdict) if is_terminal(sys.stdout) else as_text(tables))


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:  # The process was started with this stream closed.
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        # Python flushes once more as it exits, and would report the same failure with a traceback.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise


def _styled(tables: Sequence[Table], verdict: bool | None) -> str:
    from rich.console import Console
    from rich.padding import Padding
    from rich.table import Table as Grid

    console = Console(markup=False, emoji=False, highlight=False)
    if console.legacy_windows:  # That console would show the escape codes.
        return as_text(tables)
    with console.capture() as capture:
        for index, table in enumerate(tables):
            if index:
                console.line()
            if table.title:
                style = "bold"
                if index == 0 and verdict is not None:
                    style = "bold green" if verdict else "bold red"
                console.print(printable(table.title), style=style)
            for line in table.note.splitlines():
                console.print(printable(line))
            indent = 2 if table.title else 0
            for part, columns in enumerate(_column_groups(table, console.width - indent)):
                grid = Grid(box=None, show_header=bool(table.header), header_style="dim", pad_edge=False)
                for column in columns:
                    grid.add_column(
                        printable(table.header[column]) if table.header else "",
                        justify="right" if column in table.numeric else "left",
                        overflow="fold",
                        no_wrap=column in table.numeric,
                    )
                for row in table.rows:
                    grid.add_row(*(printable(row[column]) for column in columns))
                console.print(Padding(grid, (1 if part else 0, 0, 0, indent), expand=False))
    return "".join(line.rstrip(" ") + "\n" for line in capture.get().splitlines())


def _column_groups(table: Table, room: int) -> list[list[int]]:
    """Columns in groups that fit side by side, each led by the first. Folding numbers would make them unreadable."""
    if not (table.header and table.rows):
        return [list(range(len(row))) for row in table.rows[:1]]
    widths = [max(map(len, cells)) + 2 for cells in zip(table.header, *table.rows)]
    groups = [[0]]
    for column in range(1, len(widths)):
        if len(groups[-1]) > 1 and sum(widths[other] for other in (*groups[-1], column)) - 2 > room:
            groups.append([0])
        groups[-1].append(column)
    return groups
