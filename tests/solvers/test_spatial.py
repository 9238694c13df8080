"""The algebra for SCIP, against CasADi's values and against grids."""

import casadi as ca
import numpy as np
import pytest

from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.scip import optimise
from sensbilevel.solvers.spatial.model import SpatialModel
from sensbilevel.solvers.spatial.program import SpatialProgram
from sensbilevel.solvers.spatial.slopes import Slopes
from sensbilevel.symbolic.tape import Tape

FUNCTIONS = {
    **{name: getattr(ca, name) for name in ("tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "atanh")},
    "acosh": lambda t: ca.acosh(t + 2),
    "expm1 and log1p": lambda t: ca.expm1(t) * ca.log1p(t),
    "hypot": lambda t: ca.hypot(t, 0.3),
    "variable power": lambda t: (t + 1.5) ** t,
    "negative powers": lambda t: (t - 2) ** -3 + (t + 1) ** -0.5,
    "fmax and fmin": lambda t: ca.fmax(t, t**2) - ca.fmin(t, 0.2),
    "sine and cosine": lambda t: ca.sin(3 * t) * ca.cos(t + 1),
    "a tiny exponential": lambda t: 1e17 * ca.exp(-80 / (t + 2)),
}
JUMPS = {
    "sign": ca.sign,
    "logic": lambda t: ca.if_else(ca.logic_or(ca.logic_and(t > -0.5, t < 0.1), ca.logic_not(t <= 0.6)), t, 1 - t),
}


def stated(objective, bounds, rows=(), ceiling=np.inf):
    """`rows` are functions that are at most zero."""
    v = ca.SX.sym("v", len(bounds))
    tape = Tape(ca.vertcat(objective(v), *(row(v) for row in rows)), v, ca.SX(0, 1))
    limits = Limits(*np.array([*bounds, *[(-np.inf, 0)] * len(rows)], float).T)
    return SpatialProgram(tape, np.zeros(0), limits, np.ones(len(bounds)), ceiling)


def extremes(program, objective, rows=()):
    for sign in (1, -1):
        signed = {term: sign * weight for term, weight in objective.items()}
        model = SpatialModel(program.algebra, program.variables, signed, 1.0, [*program.rows, *rows])
        model.aim(0, np.inf, 1e-4)
        yield sign * model.unscaled(optimise(model.scip).bound)


@pytest.mark.parametrize("name", [*FUNCTIONS, *JUMPS])
def test_a_function_keeps_its_values(name):
    def tilted(t):
        return (FUNCTIONS | JUMPS)[name](t) - t + t**2

    program, values = stated(tilted, [(-0.8, 0.9)]), tilted(ca.DM(np.linspace(-0.8, 0.9, 40_001))).full()
    assert list(extremes(program, program.objective)) == pytest.approx([values.min(), values.max()], rel=3e-4, abs=3e-4)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_keeps_its_slope(name):
    program, t = stated(FUNCTIONS[name], [(0.3, 0.35)]), ca.SX.sym("t")
    slopes = Slopes(program.algebra, [0], set())
    slope = slopes.of(program.objective)[0]
    exact = ca.Function("exact", [t], [ca.gradient(FUNCTIONS[name](t), t)])(np.linspace(0.3, 0.35, 201)[None]).full()
    unit = program.variables[0][((0, 1.0),)]
    assert not slopes.rough
    assert np.array(list(extremes(program, slope))) / unit == pytest.approx(
        [exact.min(), exact.max()], rel=2e-3, abs=1e-3
    )


def test_the_box_holds_every_feasible_point_and_little_else():
    open_sides, rng = [(-np.inf, np.inf)] * 2, np.random.default_rng(0)
    diamond = [lambda v, a=a, b=b: a * v[0] + b * v[1] - 1 for a in (1, -1) for b in (1, -1)]
    assert np.array(stated(lambda v: v[0], open_sides, diamond).box) == pytest.approx(np.array([[-1, 1]] * 2), abs=0.01)
    for weights in rng.normal(size=(30, 4)):

        def quartic(v, weights=weights):
            return v**4 + sum(weight * v ** (k + 1) for k, weight in enumerate(weights[:3]))

        grid = np.linspace(-9, 9, 20_001)
        below = grid[quartic(grid) <= abs(weights[3])]
        ((low, high),) = stated(quartic, open_sides[:1], ceiling=abs(weights[3])).box
        assert -9 < low <= below.min() and below.max() <= high < 9


def test_a_term_beyond_the_tolerances_widens_its_row():
    program = stated(lambda v: v[0], [(-5, 5), (0, np.inf)], [lambda v: -v[0] - 1e-12 * v[1]])
    assert next(extremes(program, program.objective)) == pytest.approx(-5)
