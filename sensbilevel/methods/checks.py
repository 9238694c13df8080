"""Checks of the numbers in a method's options."""

import math
from numbers import Integral, Real

from sensbilevel.errors import OptionError


def check_between(name: str, value: object, low: float, high: float) -> None:
    """Raise an OptionError unless the value is a number strictly between the limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        limits = f"a finite number above {low:g}" if high == math.inf else f"above {low:g} and below {high:g}"
        raise OptionError(f"The option {name!r} must be {limits}, not {value!r}.")


def check_count(name: str, value: object, least: int) -> None:
    """Raise an OptionError unless the value is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"The option {name!r} must be a whole number of at least {least}, not {value!r}.")
