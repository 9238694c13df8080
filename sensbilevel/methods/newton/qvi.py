"""The semismooth Newton method for a leader over a quasi-variational inequality.

A point y solves the inequality if it minimises s . f0(x, y) over the s with g0(x, y, s) <= 0 and h0(x, y, s) = 0.
That program takes the follower's place in the value-function reformulation.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca

from sensbilevel.methods.base import Method, Runner
from sensbilevel.methods.newton.options import SemismoothOptions
from sensbilevel.methods.newton.primal_dual import taking_prices
from sensbilevel.methods.newton.sweep import Sweep
from sensbilevel.methods.newton.system import System
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.model.qvi import QVIProblem
from sensbilevel.symbolic.evaluation import inline


@dataclass(frozen=True, kw_only=True)
class QVINewtonOptions(SemismoothOptions):
    """Options of the method "qvi-newton": the fields of `NewtonOptions`, with the defaults of the QVI paper.

    The sweep is lambda = 1/9, 1/3, 1, 3, 9. The line search tries a step of 2 first, and its sigma is doubled,
    as the paper's Step 3 has it.
    """

    penalties: tuple[float, ...] = tuple(3.0**k for k in range(-2, 3))
    first_step: float = 2.0
    armijo: float = 2e-4


def qvi_system(problem: Problem, scale: bool = False) -> System:
    """Return the paper's system (44). A bilevel follower enters through f0 = grad_y f."""
    qvi = QVIProblem.from_bilevel(problem)

    def follower(x: Any, y: Any, s: Any) -> tuple[Any, Any, Any]:
        _, g0, h0 = inline(qvi.follower, x, y, s)
        (f0,) = inline(qvi.operator, x, y)
        return ca.dot(s, f0), g0, h0

    return System(problem, follower, scale)


def prepare(problem: Problem, options: QVINewtonOptions) -> Runner:
    """Build the system once, and return what runs the method from a start."""
    return Sweep(qvi_system(problem, options.scaled), options)


METHOD = Method("qvi-newton", taking_prices(prepare), QVINewtonOptions, (QVIProblem, BilevelProblem))
