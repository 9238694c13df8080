"""The value-function method of Fischer, Zemkoho and Zhou (2022): semismooth Newton on the penalised problem."""

from dataclasses import dataclass

from sensbilevel.methods.base import Method, Runner
from sensbilevel.methods.newton.options import SemismoothOptions
from sensbilevel.methods.newton.primal_dual import taking_prices
from sensbilevel.methods.newton.sweep import Sweep
from sensbilevel.methods.newton.system import System
from sensbilevel.model.problem import BilevelProblem
from sensbilevel.symbolic.evaluation import inline


@dataclass(frozen=True, kw_only=True)
class NewtonOptions(SemismoothOptions):
    """Options of the method "newton". The tolerances and the line search's constants are the papers'.

    Attributes:
        penalty: a fixed lambda. None sweeps `penalties`, and verification picks the winner.
        penalties: the values of lambda in a sweep; each run starts at the root of the one before.
        scale: work in automatic units, lambda and the residual included. None means only in a sweep.
        tolerance: epsilon; a point with |Phi| below it is a root.
        max_iterations: the limit for each lambda.
        descent_factor, descent_power: beta and t of the descent test, slope <= -beta |d|^t.
        first_step, backtrack, armijo: the first step length, its reduction rho, and sigma of Armijo's rule.
        stagnation_window, stagnation_variance: stop when the residual's variance over the window is below this.
        restarts: how often a stuck run begins again from its x and y. None means 10 at a fixed lambda and 1 in
            a sweep; 0 gives the published algorithm. From the second on, they work up from a smaller lambda.
        patience: a run is stuck after this many iterations that do not lower the residual by a tenth.
    """

    penalties: tuple[float, ...] = tuple(2.0**k for k in range(-1, 8))


def value_function_system(problem: BilevelProblem, scale: bool = False) -> System:
    """Return the system of a bilevel problem, whose follower at z does not depend on y."""
    return System(problem, lambda x, y, z: inline(problem.follower, x, z), scale)


def prepare(problem: BilevelProblem, options: NewtonOptions) -> Runner:
    """Build the system once, and return what runs the method from a start."""
    return Sweep(value_function_system(problem, options.scaled), options)


METHOD = Method("newton", taking_prices(prepare), NewtonOptions)
