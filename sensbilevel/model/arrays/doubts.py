"""Warnings for spellings that go by position although their labels suggest something else."""

import reprlib
import sys
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import Any

from sensbilevel.model.arrays.index import is_default_index

LIBRARIES = ("sensbilevel", "numpy", "pandas")


def warn(message: str) -> None:
    """Warn at the user's own line, since Python shows a warning once for each line."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and str(frame.f_globals.get("__name__")).partition(".")[0] in LIBRARIES:
        frame = frame.f_back
        depth += 1
    warnings.warn(message, stacklevel=depth)


def warn_of_default_index(index: Any, names: Sequence[str]) -> None:
    """Warn if the index is 0, 1, 2, ... and the names are these numbers in another order, as after `sort_values`."""
    if not is_default_index(index) or len(index) != len(names) or not all(map(str.isdigit, names)):
        return
    numbers = list(map(str, index))
    if numbers != list(names) and set(numbers) == set(names):
        warn(
            "Data with pandas' default index 0, 1, 2, ... go by position, but the names are these numbers in another "
            f"order, {reprlib.repr(list(names))}. Write series.loc[names] to go by label, or series.to_numpy() to go "
            "by position."
        )
