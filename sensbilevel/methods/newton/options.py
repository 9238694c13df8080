"""The options that both semismooth Newton methods share."""

import math
from dataclasses import dataclass

from sensbilevel.errors import OptionError
from sensbilevel.methods.checks import check_between, check_count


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
        if self.penalty is not None:
            check_between("penalty", self.penalty, 0, math.inf)
        for name, (low, high) in _OPEN_RANGES.items():
            check_between(name, getattr(self, name), low, high)
        for name, least in _LEAST_COUNTS.items():
            check_count(name, getattr(self, name), least)
        if self.restarts is not None:
            check_count("restarts", self.restarts, 0)


_OPEN_RANGES = {
    "tolerance": (0, math.inf),
    "descent_factor": (0, math.inf),
    "descent_power": (2, math.inf),  # Above 2, the descent test passes Newton's direction near a regular root.
    "first_step": (0, math.inf),
    "backtrack": (0, 1),
    "armijo": (0, 0.5),  # Below 1/2, Armijo's rule passes the full step there.
    "stagnation_variance": (0, math.inf),
}
_LEAST_COUNTS = {"max_iterations": 0, "stagnation_window": 1, "patience": 1}
