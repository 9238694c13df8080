"""The options of `alm`."""

import math
from dataclasses import dataclass, fields

from sensbilevel.errors import OptionError


@dataclass(frozen=True, kw_only=True)
class AlmOptions:
    """Options of the method `alm`. Tolerances, penalties and weights apply to the scaled problem.

    Attributes:
        tolerance: on the KKT residual (25), and on the subproblems' projected gradient.
        stall_tolerance: on the change in x and in F over one outer iteration.
        max_iterations: outer iterations.
        max_inner_evaluations: evaluations per subproblem.
        penalty, penalty_growth, max_penalty: rho starts at the first and grows by the second, up to the third,
            whenever the violation fails to halve.
        initial_regularization, regularization: the first and last weight of |y - y0|^2 in a linear follower,
            and the width over which the kinks of a convex one are rounded.
        warm_path: False solves the follower by IPOPT every time.
    """

    tolerance: float = 1e-5
    stall_tolerance: float = 1e-5
    max_iterations: int = 50
    max_inner_evaluations: int = 500
    penalty: float = 10.0
    penalty_growth: float = 10.0
    max_penalty: float = 1e6
    initial_regularization: float = 1e-2
    regularization: float = 1e-6
    warm_path: bool = True

    def __post_init__(self) -> None:
        for entry in fields(self):
            if entry.name != "warm_path":
                least = 1 if entry.name == "penalty_growth" else 0
                _check_above(entry.name, getattr(self, entry.name), least)


def _check_above(name: str, value: object, least: int) -> None:
    if not (isinstance(value, int | float) and least < value < math.inf):
        raise OptionError(f"The option {name} must be a finite number above {least}, not {value!r}.")
