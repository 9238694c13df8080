"""The `progress` argument of `solve`, `sweep` and `compare`."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from sensbilevel.errors import OptionError

Progress = bool | Callable[[int, int], None]

_REDRAW_SECONDS = 0.1  # rich's own rate


class _Redrawing:
    """Redraws a bar on a thread that, unlike rich's own, can be ended and started again."""

    def __init__(self, redraw: Callable[[], None]) -> None:
        self._redraw = redraw

    def start(self) -> None:
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()
        _bars.append(self)

    def stop(self) -> None:
        if self in _bars:
            _bars.remove(self)
            self._stopped.set()
            self._thread.join()

    def _run(self) -> None:
        while not self._stopped.wait(_REDRAW_SECONDS):
            self._redraw()


_bars: list[_Redrawing] = []


@contextmanager
def bars_paused() -> Iterator[None]:
    """Within the block no bar has a thread, provided that no other thread runs, which might own one."""
    with ExitStack() as resume:
        for bar in list(_bars) if threading.active_count() == 1 + len(_bars) else ():
            bar.stop()
            resume.callback(bar.start)
        yield


@dataclass(frozen=True)
class Report:
    """Call it with the number finished. `note` takes a function for the text beside the bar, if there is a bar."""

    count: Callable[[int], object] = lambda finished: None
    note: Callable[[Callable[[], str]], None] = lambda text: None

    def __call__(self, finished: int) -> None:
        self.count(finished)


@contextmanager
def reporter(progress: Progress, total: int, noun: str) -> Iterator[Report]:
    """True draws a bar on standard error, and clears it at the end."""
    if callable(progress):
        yield Report(lambda finished: progress(finished, total))
    elif not isinstance(progress, bool | np.bool_):
        raise OptionError(f"progress must be True, False or a function of (finished, total), not {progress!r}.")
    elif not progress:
        yield Report()
    else:
        from rich import progress as rich
        from rich.console import Console

        # Rich's own column for the time stops with the count, but a proof goes on after the last start.
        elapsed = rich.TextColumn("{task.elapsed:.0f} s", style="progress.elapsed")
        columns = rich.BarColumn(), rich.MofNCompleteColumn(), rich.TextColumn(noun), elapsed
        console = Console(stderr=True)
        # A log file gets the finished bar, once, since there is nothing in it to redraw or to clear.
        live = console.is_terminal or console.is_jupyter
        bar = rich.Progress(
            *columns, "{task.description}", console=console, transient=live, redirect_stdout=False, auto_refresh=False
        )
        with bar, ExitStack() as undo:
            task = bar.add_task("", total=total)
            if live:
                redrawing = _Redrawing(bar.refresh)
                undo.callback(redrawing.stop)
                redrawing.start()
            yield Report(
                lambda count: bar.update(task, completed=count), lambda text: bar.update(task, description=text())
            )
