"""The options of `alm`."""

import math
from dataclasses import dataclass, fields

from sensbilevel.errors import OptionError


@dataclass(frozen=True, kw_only=True)
class AlmOptions:
    """Options of the method "alm". Tolerances, penalties and weights apply to the scaled problem.

    Attributes:
        tolerance: the bound on the KKT residual (25), and on the subproblems' projected gradient.
        stall_tolerance: a run ends once an outer iteration changes x and F by less than this.
        max_iterations: the limit on outer iterations.
        max_inner_evaluations: the limit on evaluations in each subproblem.
        penalty: the first value of rho.
        penalty_growth: the factor by which rho grows whenever the violation fails to halve. The paper's authors use 2.
        max_penalty: the largest rho.
        initial_regularization, regularization: the first and the last weight of |y - y0|^2 in a linear follower, and
            the width over which the kinks of a convex one are rounded.
        warm_path: False solves the follower by IPOPT at every x.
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
