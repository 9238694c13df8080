"""The options that both semismooth Newton methods share."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from sensbilevel.errors import OptionError


@dataclass(frozen=True, kw_only=True)
class SemismoothOptions:
    """See `NewtonOptions` for the fields, and for the source of their defaults."""

    penalty: float | None = None
    penalties: tuple[float, ...] = ()
    scale: bool | None = None
    tolerance: float = 1e-6
    max_iterations: int = 1000
    descent_factor: float = 1e-8
    descent_power: float = 2.1
    first_step: float = 1.0
    backtrack: float = 0.5
    armijo: float = 1e-4
    stagnation_window: int = 100
    stagnation_variance: float = 1e-6
    restarts: int | None = None
    patience: int = 10

    @property
    def scaled(self) -> bool:
        """Whether the system is posed in automatic units."""
        return self.penalty is None if self.scale is None else self.scale

    def __post_init__(self) -> None:
        try:
            penalties = tuple(float(penalty) for penalty in self.penalties)
        except (TypeError, ValueError):
            penalties = ()
        if isinstance(self.penalties, str) or not penalties or not all(0 < value < math.inf for value in penalties):
            raise OptionError(
                f"The option 'penalties' must list one or more positive numbers, not {self.penalties!r}. "
                "To fix lambda, set 'penalty'."
            )
        object.__setattr__(self, "penalties", penalties)
        if not isinstance(self.scale, bool | None):
            raise OptionError(f"The option 'scale' must be true, false or None, not {self.scale!r}.")
        for name, (low, high) in _OPEN_RANGES.items():
            if (value := getattr(self, name)) is not None or name != "penalty":
                check_between(name, value, low, high)
        for name, least in _COUNTS.items():
            if (value := getattr(self, name)) is not None or name != "restarts":
                check_count(name, value, least)


_OPEN_RANGES = {
    "penalty": (0, math.inf),
    "tolerance": (0, math.inf),
    "descent_factor": (0, math.inf),
    "descent_power": (2, math.inf),  # above 2, the descent test passes Newton's direction near a regular root
    "first_step": (0, math.inf),
    "backtrack": (0, 1),
    "armijo": (0, 0.5),  # below 1/2, Armijo's rule passes the full step there
    "stagnation_variance": (0, math.inf),
}
_COUNTS = {"max_iterations": 0, "stagnation_window": 1, "restarts": 0, "patience": 1}


def check_between(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        limits = f"a finite number above {low:g}" if high == math.inf else f"above {low:g} and below {high:g}"
        raise OptionError(f"The option {name!r} must be {limits}, not {value!r}.")


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"The option {name!r} must be a whole number of at least {least}, not {value!r}.")
