"""The engines that take a `QuadraticProgram`, against enumeration and closed forms."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from sensbilevel.numerics.arrays import rounded
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.solvers.highs import LinearSolver, MixedLinearSolver
from sensbilevel.solvers.matrix.mixed import solve_mixed
from sensbilevel.solvers.matrix.scip_model import Slack, has_big_m, scip_model, sum_of_squares
from sensbilevel.solvers.matrix.tilting import furthest_optimum
from sensbilevel.solvers.matrix.warm import WarmLP, WarmQP, warm_engine
from sensbilevel.solvers.scip import optimise

INF = np.inf
GRID = np.array(list(product(range(4), repeat=4)), float)


def program_of(c, A, lower, upper, integer=False, Q=None):
    limits = Limits(np.array(lower, float), np.array(upper, float))
    rows = sp.csr_matrix(np.reshape(np.array(A, float), (-1, len(c))))
    program = linear_program(np.array(c, float), rows, limits, np.full(len(c), integer))
    return program if Q is None else replace(program, Q=sp.csr_matrix(np.array(Q, float)))


def on_the_grid(seed, quadratic):
    """A program in four integers from 0 to 3, and its feasible points."""
    random = np.random.default_rng(seed)
    A = random.integers(-3, 6, (2, 4))
    root = random.integers(-2, 3, (3, 4))
    Q = root.T @ root if quadratic else None
    program = program_of(random.integers(-3, 2, 4), A, [0] * 4 + [-INF, -2], [3] * 4 + [7, 9], True, Q)
    return replace(program, constant=11.0), [v for v in GRID if program.violation(v) == 0]


def solve_whole(program):
    found = MixedLinearSolver().solve(program)
    return found.status, rounded(found.v, program.integer)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_and_the_bound_of_an_integer_program(seed, quadratic):
    program, feasible = on_the_grid(seed, quadratic)
    least = min(map(program.value, feasible))
    found = solve_mixed(program)
    assert found.status == "optimal" and program.violation(np.round(found.v)) == 0
    assert program.value(np.round(found.v)) == least
    assert found.bound == pytest.approx(least, abs=1e-4)


@pytest.mark.parametrize("Q", [None, [[2, 0], [0, 0]]], ids=["linear", "quadratic"])
def test_an_integer_program_without_a_point(Q):
    assert solve_mixed(program_of([1, 1], [2, 2], [0, 0, 3], [5, 5, 3], True, Q)).status == "infeasible"


def test_an_integer_program_without_a_bound():
    assert solve_mixed(program_of([-1, 0], [1, -1], [0, 0, 0], [INF, INF, 0], True)).status == "unbounded"


def test_a_square_whose_minimum_is_far_out_on_an_open_side():
    found = solve_mixed(program_of([-2 * 123456.3], [], [0], [INF], True, [[2]]))
    assert found.v == pytest.approx([123456], abs=1e-5)


def test_a_solver_notices_new_rows_and_new_integers():
    program = program_of([-1, -2], [2, 2], [0, 0, -INF], [3, 3, 3])
    solver = MixedLinearSolver()
    assert solver.solve(program).bound == -3
    assert solver.solve(replace(program, integer=np.ones(2, bool))).bound == -2
    simplex = LinearSolver()
    assert simplex.solve(program).value == -3
    assert simplex.solve(replace(program, A=program.A * 3, constant=10.0)).value == 9
    assert simplex.solve(program.with_rows(np.array([[0.0, 1]]), Limits(np.zeros(1), np.ones(1)))).value == -2.5


@pytest.mark.parametrize("seed", range(3))
def test_a_sum_of_squares_equals_its_quadratic(seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(2, 3))
    Q = sp.block_diag([root.T @ root, [[0.0]], [[1e-3]]], "csr")
    c = random.normal(size=5) * [1, 1, 1, 1, 1e3]
    R, shifts, cost = sum_of_squares(Q, c)
    v = random.normal(size=5)
    assert R.shape == (3, 5) and np.count_nonzero(shifts) == 2  # The last square would take a huge shift.
    assert np.sum((R @ v + shifts) ** 2) + cost @ v - shifts @ shifts == pytest.approx(v @ Q @ v / 2 + c @ v)


@pytest.mark.parametrize("as_squares", [False, True])
def test_a_pair_of_slacks_and_a_step(as_squares):
    """min (a - 1)^2 + (b - 2.1)^2 with a = 0 or a + b = 6, and b a multiple of 0.25."""
    program = replace(program_of([-2, -4.2], [1, 1], [0, 0, -INF], [9, 9, 6], Q=2 * np.eye(2)), constant=1 + 2.1**2)
    pair = Slack(0, 0.0, is_upper=False), Slack(2, 6.0, is_upper=True)
    model = scip_model(program, [pair], np.array([0, 0.25]), as_squares)
    run = optimise(model.scip)
    assert_allclose(model.best_point(), [0, 2], atol=1e-5)
    assert run.bound + model.offset == pytest.approx(1.01, abs=1e-4)


def test_a_big_m_is_a_ratio_within_one_row():
    assert has_big_m(program_of([0, 0], [1, 1e5], [0] * 3, [1] * 3))
    assert not has_big_m(program_of([0, 0], [[1, 0], [0, 1e5]], [0] * 4, [1] * 4))


@pytest.mark.parametrize("seed", range(8))
def test_the_furthest_of_several_optima(seed):
    program, feasible = on_the_grid(seed, quadratic=False)
    program = program.with_cost(np.array([-1.0, -1, 0, 1e6]))  # It has ties, beside a penalty.
    slope = np.random.default_rng(seed).normal(size=4)
    least = min(map(program.value, feasible))
    optima = sorted((v for v in feasible if program.value(v) == least), key=slope.dot)
    status, furthest = furthest_optimum(program, optima[0], slope, solve_whole)
    assert (status, furthest.tolist()) == ("optimal", optima[-1].tolist())


@pytest.mark.parametrize(("cost", "verdict"), [(0, "unbounded"), (1e-4, "optimal")])
def test_a_ray_counts_only_if_it_costs_nothing(cost, verdict):
    program = program_of([1, cost], [], [0, 0], [1, INF], True)
    status, furthest = furthest_optimum(program, np.zeros(2), np.array([1e-3, 1]), solve_whole)
    assert (status, furthest.tolist()) == (verdict, [0, 0])


def test_a_warm_lp_goes_back_to_its_own_limits():
    program = program_of([-1, -2], [1, 1], [0, 0, -INF], [3, 3, 4])
    engine = warm_engine(program)
    assert isinstance(engine, WarmLP)
    assert_allclose(engine.minimise(np.array([-2.0, -1])), [3, 1])
    assert_allclose(engine.minimise(np.array([1.0, -1])), [0, 3])
    assert_allclose(engine.minimise_exactly(program.limits.holding(np.array([1]), np.array([2.0]))), [2, 2])
    assert_allclose(engine.minimise(program.c), [1, 3])
    assert engine.work > 0


def test_a_warm_qp_is_exact_along_a_flat_direction():
    """min a^2 - b with b <= a has its minimum at a = b = 1/2."""
    program = program_of([0, -1], [-1, 1], [-9, -9, -INF], [9, 9, 0], Q=[[2, 0], [0, 0]])
    engine = warm_engine(program)
    assert isinstance(engine, WarmQP)
    assert_allclose(engine.minimise(np.array([0.0, -4])), [2, 2], rtol=1e-4)
    assert_allclose(engine.minimise_exactly(program.limits), [0.5, 0.5], rtol=1e-10)  # DAQP 0.10 is off by 3e-12.
    assert engine.minimise_exactly(program.limits.holding(np.array([0, 1]), np.array([0.0, 1]))) is None
