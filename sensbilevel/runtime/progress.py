"""The `progress` argument of `solve`, `sweep` and `compare`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from sensbilevel.errors import OptionError

Progress = bool | Callable[[int, int], None]


@contextmanager
def reporter(progress: Progress, total: int, noun: str) -> Iterator[Callable[[int], None]]:
    """A function to call with the number finished. True draws a bar on standard error, and clears it at the end."""
    if callable(progress):
        yield lambda finished: progress(finished, total)
    elif not isinstance(progress, bool | np.bool_):
        raise OptionError(f"progress must be True, False or a function of (finished, total), not {progress!r}.")
    elif not progress:
        yield lambda finished: None
    else:
        from rich import progress as rich
        from rich.console import Console

        columns = rich.BarColumn(), rich.MofNCompleteColumn(), rich.TextColumn(noun), rich.TimeElapsedColumn()
        console = Console(stderr=True)
        # A log file gets the finished bar, once, since there is nothing in it to redraw or to clear.
        live = console.is_terminal or console.is_jupyter
        with rich.Progress(*columns, console=console, transient=live, redirect_stdout=False) as bar:
            task = bar.add_task("", total=total)
            yield lambda finished: bar.update(task, completed=finished)
