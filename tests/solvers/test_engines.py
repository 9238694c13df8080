"""Each engine against textbook answers, and against the others."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.special import softmax

from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.solvers.active_set import ActiveSetNewton
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.highs import LinearSolver, Simplex
from sensbilevel.solvers.program import USUAL, Program
from sensbilevel.solvers.solution import Scale, Solution
from sensbilevel.solvers.sqp.descent import DenseSQP

INF, NONE = np.inf, np.zeros(0)
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def program(n, objective, rows=lambda v: [], scale=None, **structure):
    v = ca.SX.sym("v", n)
    return Program(Formulation(v, ca.SX(0, 1), objective(v), ca.vertcat(ca.SX(0, 1), *rows(v)), **structure), scale)


def limits(lower, upper):
    return Limits(np.array(lower, float), np.array(upper, float))


def run(built, engine, start, box, lam=None):
    engines = {"highs": Simplex, "sqp": DenseSQP}
    chosen = engines[engine](built.point) if engine in engines else getattr(built, engine)
    return chosen(np.array(start, float), NONE, box, lam, USUAL)


@pytest.mark.parametrize("engine", ["highs", "sqp", "ipopt"])
def test_wyndor_glass(engine):
    # Hillier and Lieberman's first LP: a profit of 36 at (2, 6), with shadow prices 0, 3/2 and 1.
    built = program(2, lambda v: -3 * v[0] - 5 * v[1], lambda v: [v[0], 2 * v[1], 3 * v[0] + 2 * v[1]])
    found = run(built, engine, [1, 1], limits([0, 0, -INF, -INF, -INF], [INF, INF, 4, 12, 18]))
    assert found.optimal
    assert_allclose([found.value, *found.v, *found.multipliers], [-36, 2, 6, 0, 0, 0, 1.5, 1], atol=1e-7)


@pytest.mark.parametrize("engine", ["sqp", "newton", "ipopt"])
@pytest.mark.parametrize("units", [[1, 1, 1, 1, 1], [8, 0.25, 64, 1, 0.5]])
def test_a_quadratic_program_in_any_units(engine, units):
    # Nocedal and Wright, example 16.4.
    units = np.array(units, float)
    built = program(
        2,
        lambda v: (v[0] - 1) ** 2 + (v[1] - 2.5) ** 2,
        lambda v: [v[0] - 2 * v[1] + 2, 6 - v[0] - 2 * v[1], 2 - v[0] + 2 * v[1]],
        Scale(units, 4.0, NONE),
    )
    found = built.unscaled(run(built, engine, [2, 1] / units[:2], limits([0] * 5, [INF] * 5)))
    assert found.optimal
    assert_allclose([found.value, *found.v, *found.multipliers], [0.8, 1.4, 1.7, 0, 0, -0.8, 0, 0], atol=1e-7)


@pytest.mark.parametrize("engine", ["sqp", "ipopt"])
def test_hock_and_schittkowski_71(engine):
    built = program(
        4, lambda v: v[0] * v[3] * ca.sum1(v[:3]) + v[2], lambda v: [v[0] * v[1] * v[2] * v[3], ca.sumsqr(v)]
    )
    found = run(built, engine, [1, 5, 5, 1], limits([1] * 4 + [25, 40], [5] * 4 + [INF, 40]))
    assert found.optimal and found.value == pytest.approx(17.0140173, abs=1e-6)


@pytest.mark.parametrize("engine", ["highs", "sqp", "ipopt"])
def test_infeasible_and_unbounded(engine):
    built = program(2, lambda v: -v[0], lambda v: [v[0] - v[1]])
    assert run(built, engine, [0, 0], limits([0, 0, 3], [1, 1, INF])).status == "infeasible"
    assert run(built, engine, [0, 0], limits([0, 0, -INF], [INF, INF, 1])).status == "unbounded"


@pytest.mark.parametrize("engine", ["newton", "ipopt", "sqp"])
@pytest.mark.parametrize(("n", "copies"), [(2, 2), (2, 5), (150, 150), (260, 300)])
def test_as_many_redundant_equalities_as_variables_or_more(engine, n, copies):
    built = program(n, lambda v: ca.sumsqr(v - 1), lambda v: [(k + 1) * (v[0] + v[1]) for k in range(copies)])
    box = limits([-INF] * n + [0] * copies, [INF] * n + [0] * copies)
    found = run(built, engine if built.small or engine != "sqp" else "newton", [3, -3] + [0] * (n - 2), box)
    assert found.optimal
    assert_allclose(found.v, [0, 0] + [1] * (n - 2), atol=1e-7)


@pytest.mark.parametrize("n", [4, 80])
def test_newton_solves_for_trace_amounts_to_relative_accuracy(n):
    energy = np.linspace(0, 70, n)
    built = program(n, lambda v: ca.dot(v, energy + ca.log(v)), lambda v: [ca.sum1(v)], convex=True)
    built.form.find_logarithms(np.ones(n), NONE, np.zeros(n))
    assert isinstance(built.engine, ActiveSetNewton)
    found = run(built, "newton", np.full(n, 1 / n), limits([0] * n + [1], [INF] * n + [1]))
    assert_allclose(found.v, softmax(-energy), rtol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_the_engines_agree_on_random_convex_programs(seed):
    rng = np.random.default_rng(seed)
    n, k = rng.integers(2, 9, 2)
    A, centre = rng.normal(size=(k, n)), rng.normal(size=n)
    built = program(
        n, lambda v: ca.sumsqr(v - 2 * centre) + ca.sum1(ca.exp(v / 3)), lambda v: [ca.DM(A) @ v], convex=True
    )
    box = limits([-1] * n + [-INF] * k, [2] * n + [0.5] * k)
    dense, interior = run(built, "sqp", np.zeros(n), box), run(built, "ipopt", np.zeros(n), box)
    exact = run(built, "newton", interior.v, box, interior.multipliers)
    assert dense.optimal and interior.optimal and exact.optimal
    assert_allclose(interior.v, dense.v, atol=1e-5)
    assert_allclose([*exact.v, *exact.multipliers], [*dense.v, *dense.multipliers], atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_a_warm_simplex_agrees_with_a_cold_one(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(15, 25))
    warm = LinearSolver()
    for _ in range(4):
        cost, room = rng.normal(size=25), rng.uniform(1, 2, 15)
        found = warm.solve(linear_program(cost, A, limits([0] * 25 + [-INF] * 15, [3] * 25 + list(room))))
        assert found.value == pytest.approx(linprog(cost, A, room, bounds=(0, 3)).fun)


def test_the_simplex_is_exact_below_the_tolerances_of_highs():
    A = np.array([[1.0, 1, 0], [0, 0, 1]])
    cost = np.array([2e-12, 1e-12, 1.0])
    found = LinearSolver().solve(linear_program(cost, A, limits([0, 0, 0, 1, 3e-11], [1, 1, 1, 1, INF])))
    assert_allclose(found.v, [0, 1, 3e-11], rtol=1e-9, atol=1e-14)


def test_the_rule_that_chooses():
    def chosen(n, objective, **structure):
        return type(program(n, objective, **structure).engine)

    assert chosen(3, ca.sum1, linear=True, convex=True) is chosen(300, ca.sum1, linear=True, convex=True) is Simplex
    assert chosen(60, ca.sumsqr, convex=True) is chosen(200, ca.sumsqr) is DenseSQP
    assert chosen(61, ca.sumsqr, convex=True) is chosen(201, ca.sumsqr) is ActiveSetNewton


@pytest.mark.parametrize(("sign", "status"), [(1, "failed"), (-1, "unbounded")])
def test_iterates_that_diverge_uphill_show_no_ray(sign, status):
    v = ca.SX.sym("v")
    program = Program(Formulation(v, ca.SX(0, 1), sign * ca.fabs(v), ca.SX(0, 1)))
    program.ipopt = lambda *arguments: Solution(np.array([1e9]), sign * 1e9, np.zeros(1), 0.0, "unbounded")
    assert (
        program.interior_point(np.ones(1), np.zeros(0), Limits(np.full(1, -np.inf), np.full(1, np.inf))).status
        == status
    )
