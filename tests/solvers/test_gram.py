"""The derivatives and the engines for dense data, against CasADi's derivatives, NumPy and SciPy."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from sensbilevel.numerics import sizes
from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.gram import layout, matrices, systems
from sensbilevel.solvers.gram.barrier import PredictorCorrector
from sensbilevel.solvers.gram.definiteness import exceeds
from sensbilevel.solvers.gram.point import GramPoint
from sensbilevel.solvers.program import USUAL, Program
from sensbilevel.solvers.solution import Scale

N = 90
RNG = np.random.default_rng(0)
DATA = RNG.normal(size=(120, N)) / 9
TARGET = RNG.normal(size=120)
A = ca.DM(DATA)
P = np.array([0.3, 0.7])
NO_ROWS = ca.MX(0, 1)


def logistic(v, p):
    return ca.sum1(ca.log(1 + ca.exp(-ca.DM(TARGET) * (A @ v)))) + p[0] * ca.sumsqr(v)


# Each gives the objective and the rows.
PROGRAMS = {
    "logistic": lambda v, p: (logistic(v, p), NO_ROWS),
    "folds and singles": lambda v, p: (
        ca.sumsqr(A[:, :40] @ v[:40] - 1) + ca.sum1(ca.cosh(A[:, 40:80] @ v[40:80])) + p[0] * ca.sumsqr(v),
        NO_ROWS,
    ),
    "softmax": lambda v, p: (
        ca.sum1(ca.log(ca.sum2(ca.exp(A[:, :30] @ ca.reshape(v, 30, 3))))) + ca.sumsqr(v),
        NO_ROWS,
    ),
    "intercept": lambda v, p: (ca.sum1(ca.cosh(A[:, 1:] @ v[1:] + v[0])) + ca.sumsqr(ca.diff(v)), NO_ROWS),
    "gram": lambda v, p: (ca.bilin(A.T @ A, v, v) + p[1] * ca.dot(v, (A.T @ A) @ v), NO_ROWS),
    "weights on the operand": lambda v, p: (ca.sumsqr(A[:, :45] @ (p[0] * v[:45] - v[45:])) + ca.sumsqr(v), NO_ROWS),
    "a column without variables": lambda v, p: (ca.sumsqr(ca.sum2(A @ ca.horzcat(v, p[0] * np.ones(N)))), NO_ROWS),
    "rows": lambda v, p: (
        logistic(v, p),
        ca.vertcat(ca.sum1(v), ca.sumsqr(A @ v) - v[0], (A[:20, :] @ v)[:3] * p[1]),
    ),
}


@pytest.fixture(autouse=True)
def large(monkeypatch):
    """Without this, a program as small as these would be left to SQP if only its rows held data."""
    monkeypatch.setattr(sizes, "LARGEST_DENSE_MATRIX", N - 1)


def program_of(expressions, scaled=False):
    v = ca.MX.sym("v", N)
    p = ca.MX.sym("p", 2)
    form = Formulation(v, p, *expressions(v, p), convex=True)
    assert form.gram is not None
    scale = Scale(2.0 ** RNG.integers(-3, 4, N + form.k), 8.0, np.array([2.0, 0.5])) if scaled else None
    return Program(form, scale)


def derivatives(program, v, p, lam):
    """CasADi's Hessian and Jacobian, in the program's units."""
    form = program.form
    scale = program.scale
    units, row_units = np.split(scale.entries, [N])
    lagrangian = form.objective / scale.objective + ca.dot(ca.DM(lam[N:] / row_units), form.rows)
    outputs = [ca.hessian(lagrangian, form.v)[0], ca.jacobian(form.rows, form.v)]
    H, J = ca.Function("both", [form.v, form.p], outputs)(v * units, p * scale.p)
    return H.full() * units * units[:, None], J.full() * units / row_units[:, None]


def box(lower, upper):
    return Limits(np.full(N, lower, float), np.full(N, upper, float))


@pytest.fixture(params=["blocks", "sparse factors", "faces", "iterations"])
def algebra(request, monkeypatch):
    """Set the sizes so that small programs take each way that large ones do."""
    if request.param != "blocks":
        monkeypatch.setattr(layout, "MOST_BLOCKS", 0)
    if request.param in ("sparse factors", "iterations"):
        monkeypatch.setattr(layout, "LARGEST_FACE", 0)
    if request.param == "iterations":
        monkeypatch.setattr(layout, "MOST_HESSIAN_ENTRIES", 0)
    else:
        monkeypatch.setattr(systems, "FEW_ITERATIONS", 10**6)
    return request.param


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_derivatives_are_those_of_casadi(name):
    program = program_of(PROGRAMS[name], scaled=True)
    for p in (P, 2 * P):  # The second point shows a tile that was wrongly kept.
        v = RNG.normal(size=N) / 8
        lam = RNG.uniform(size=N + program.k)
        H, J = derivatives(program, v, p, lam)
        hessian, jacobian = program.point.differentiate(v, p, lam)
        assert_allclose(hessian.explicit.toarray(), H, atol=1e-11)
        assert_allclose(jacobian.toarray(), J, atol=1e-11)
        assert_allclose(hessian @ v, H @ v, atol=1e-10)
        assert_allclose(hessian.magnitudes_times(np.abs(v)), np.abs(H) @ np.abs(v), atol=1e-10)


@pytest.mark.parametrize("name", ["folds and singles", "softmax", "intercept", "rows"])
def test_the_kkt_system_is_solved_on_the_free_entries(name, algebra):
    program = program_of(PROGRAMS[name], scaled=True)
    k = program.k
    v = RNG.normal(size=N) / 8
    lam = RNG.uniform(size=N + k)
    H, J = derivatives(program, v, P, lam)
    free = np.arange(N + k) % 7 != 1
    right = RNG.normal(size=(N + k, 2))
    expected = np.zeros(right.shape)
    expected[free] = np.linalg.solve(np.block([[H, J.T], [J, np.zeros((k, k))]])[free][:, free], right[free])
    program.point.differentiate(v, P, lam)
    assert_allclose(program.point.back_solve(free, right), expected, atol=1e-6 * np.abs(expected).max())
    assert_allclose(program.point.back_solve(free, right[:, 0]), expected[:, 0], atol=1e-6 * np.abs(expected).max())
    assert (program.point.systems.iterations > 0) == (algebra == "iterations")


def test_least_squares_in_a_box(algebra):
    program = program_of(lambda v, p: (ca.sumsqr(A @ v - TARGET), NO_ROWS))
    expected = lsq_linear(DATA, TARGET, (-0.5, 1), "bvls", tol=1e-14).x
    solution = program.engine(np.full(N, 3.0), P, box(-0.5, 1), None, USUAL)
    assert solution.optimal
    assert_allclose(solution.v, expected, atol=1e-8)
    assert_allclose(solution.multipliers, -2 * DATA.T @ (DATA @ expected - TARGET), atol=1e-8)


@pytest.mark.parametrize("rows", [25, 120])
@pytest.mark.parametrize("weight", [1e-4, 1e-2, 0.3, 100])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_split_lasso_meets_its_optimality_conditions(rows, weight, start):
    data = DATA[:rows, :45]
    target = TARGET[:rows]
    program = program_of(
        lambda v, p: (ca.sumsqr(ca.DM(data) @ (v[:45] - v[45:]) - target) / 2 + p[0] * ca.sum1(v), NO_ROWS)
    )
    solution = program.engine(np.full(N, start), np.array([weight, 0]), box(0, np.inf), None, USUAL)
    assert solution.optimal
    w = solution.v[:45] - solution.v[45:]
    correlations = data.T @ (target - data @ w)
    assert np.abs(correlations).max() <= weight + 1e-9
    assert_allclose(correlations[w != 0], weight * np.sign(w[w != 0]), atol=1e-9)


def test_the_line_search_brings_in_a_start_from_which_newton_diverges():
    program = program_of(lambda v, p: (ca.sum1(ca.sqrt(1 + (A @ (v - 1)) ** 2)), NO_ROWS))
    solution = program.engine(100 * RNG.normal(size=N), P, box(-np.inf, np.inf), None, USUAL)
    assert solution.optimal
    assert_allclose(solution.v, 1, atol=1e-8)


def test_a_huge_weight_does_not_keep_the_steps_going_on_its_rounding():
    target = TARGET + 1e7 * DATA[:, 0]
    program = program_of(lambda v, p: (1e3 * ca.sumsqr(A @ v - target), NO_ROWS))
    solution = program.engine(np.zeros(N), P, box(-np.inf, np.inf), None, USUAL)
    assert solution.optimal
    assert_allclose(solution.v, np.linalg.lstsq(DATA, target, rcond=None)[0], atol=1e-5)


def test_an_unbounded_program_is_not_called_solved():
    program = program_of(lambda v, p: (ca.sumsqr(A[:, 1:] @ v[1:]) + v[0], NO_ROWS))
    assert program.solve(np.zeros(N), P, box(-np.inf, np.inf)).status == "unbounded"


def test_ipopt_takes_newton_steps_with_the_gram_hessian(monkeypatch):
    program = program_of(lambda v, p: (logistic(v, p), ca.sumsqr(A @ v)), scaled=True)
    limits = box(-np.inf, np.inf).followed_by(Limits(np.array([-np.inf]), np.array([0.1])))
    calls = []
    linearise = GramPoint.linearise
    monkeypatch.setattr(GramPoint, "linearise", lambda *arguments: calls.append(1) or linearise(*arguments))
    solution = program.ipopt(np.zeros(N), P, limits, None, USUAL)
    assert solution.optimal
    assert 0 < len(calls) < 25
    assert solution.multipliers[-1] > 0
    assert np.abs(program.point.evaluate(solution.v, P, solution.multipliers)[2]).max() < 1e-7


def test_a_run_keeps_its_factors_as_the_preconditioner(monkeypatch):
    program = program_of(PROGRAMS["logistic"])
    structure = program.form.gram.functions.layout
    monkeypatch.setattr(structure, "factor_costs", lambda free: (10 * structure.product_cost, 0.0))
    run = program.for_one_run()
    v = np.zeros(N)
    for ridge in np.linspace(0.01, 0.02, 10):
        p = np.array([ridge, 0])
        v = run.solve(v, p, box(-np.inf, np.inf)).v
        assert_allclose(v, program.solve(np.zeros(N), p, box(-np.inf, np.inf)).v, atol=1e-8)
    assert 0 < 3 * run.point.systems.factorisations < program.point.systems.factorisations


def test_the_shared_program_does_not_depend_on_earlier_solves(monkeypatch):
    monkeypatch.setattr(systems, "FEW_ITERATIONS", 0)
    program = program_of(PROGRAMS["softmax"])
    first = program.solve(np.ones(N), P, box(-np.inf, np.inf)).v
    program.solve(-np.ones(N), 2 * P, box(-1, 0))
    assert np.array_equal(program.solve(np.ones(N), P, box(-np.inf, np.inf)).v, first)


@pytest.mark.parametrize("cheap", [0, 10**6])
def test_definiteness_agrees_with_the_least_eigenvalue(cheap, monkeypatch):
    monkeypatch.setattr(matrices, "PRODUCTS_PER_VERIFICATION", cheap)
    program = program_of(lambda v, p: (ca.sumsqr(A[:50, :] @ v) + p[0] * ca.sumsqr(v), NO_ROWS), scaled=True)
    for free in (np.ones(N, bool), np.arange(N) < 30):
        for ridge in (0.0, 1.0):
            p = np.array([ridge, 0])
            least = np.linalg.eigvalsh(derivatives(program, np.zeros(N), p, np.zeros(N))[0][free][:, free])[0]
            hessian, _ = program.point.differentiate(np.zeros(N), p, np.zeros(N))
            assert exceeds(hessian, np.full(N, max(least / 4, 1e-9)), free) == (least > 1e-9)
            assert not exceeds(hessian, np.full(N, 1.01 * least + 1e-9), free)


def support_vectors(v, p):
    """A soft-margin classifier of 30 features on 60 samples, with a slack for each."""
    margins = ca.DM(np.sign(TARGET[:60])) * (9 * A[:60, :30] @ v[:30])
    return p[0] * ca.sumsqr(v[:30]) + ca.sum1(v[30:]), 1 - v[30:] - margins


def with_rows(bounds, lower, upper):
    return bounds.followed_by(Limits(np.array(lower, float), np.array(upper, float)))


SLACKS = Limits(np.repeat([-np.inf, 0.0], [30, 60]), np.full(N, np.inf))
FIXED_FIRST = Limits(np.append(0.25, np.zeros(N - 1)), np.append(0.25, np.ones(N - 1)))
CONSTRAINED = {
    "support vectors": (support_vectors, with_rows(SLACKS, [-np.inf] * 60, [0] * 60)),
    "a simplex, twice, with a fixed variable": (
        lambda v, p: (logistic(v, p), ca.vertcat(ca.sum1(v), 2 * ca.sum1(v))),
        with_rows(FIXED_FIRST, [1, 2], [1, 2]),
    ),
    "a ball, a range and a free row": (
        lambda v, p: (logistic(v, p), ca.vertcat(ca.sumsqr(v), v[0] + v[1], v[2])),
        with_rows(box(-np.inf, np.inf), [-np.inf, 0.2, -np.inf], [0.5, 0.3, np.inf]),
    ),
    "an epigraph": (
        lambda v, p: (
            ca.sumsqr(A[:, :45] @ v[:45] - TARGET) + p[1] * ca.sum1(v[45:]),
            ca.vertcat(v[:45] - v[45:], -v[:45] - v[45:]),
        ),
        with_rows(box(-np.inf, np.inf), [-np.inf] * N, [0] * N),
    ),
}


@pytest.mark.parametrize("name", CONSTRAINED)
def test_the_interior_path_ends_where_ipopt_does(name):
    expressions, limits = CONSTRAINED[name]
    program = program_of(expressions)
    expected = program.ipopt(np.zeros(N), P, limits, None, USUAL)
    solution = PredictorCorrector(program.point)(np.zeros(N), P, limits, None, USUAL)
    assert solution.optimal
    assert solution.value == pytest.approx(expected.value, abs=1e-6)
    assert_allclose(solution.v, expected.v, atol=1e-4)
    assert_allclose(
        program.point.evaluate(solution.v, P, solution.multipliers)[2], -solution.multipliers[:N], atol=1e-6
    )


def test_the_interior_path_gives_no_verdict_on_rows_that_conflict():
    program = program_of(lambda v, p: (logistic(v, p), ca.sum1(v)))
    limits = with_rows(box(0, 1), [N + 1], [np.inf])
    assert PredictorCorrector(program.point)(np.zeros(N), P, limits, None, USUAL).status == "failed"
    assert program.solve(np.zeros(N), P, limits).status == "infeasible"


@pytest.mark.parametrize("name", CONSTRAINED)
def test_normal_equations_agree_with_a_dense_solve(name):
    program = program_of(CONSTRAINED[name][0], scaled=True)
    k = program.k
    H, J = program.point.linearise(RNG.normal(size=N), P, np.ones(N + k))
    theta, d = np.split(RNG.uniform(0.1, 2, N + k), [N])
    K = np.block([[H.toarray() + np.diag(theta), J.T.toarray()], [J.toarray(), -np.diag(d)]])
    right = RNG.normal(size=N + k)
    found = program.point.normal_equations().factorise(H, theta, d)(right[:N], right[N:])
    assert_allclose(np.concatenate(found), np.linalg.solve(K, right), atol=1e-9)


def test_normal_equations_solve_the_system_of_an_active_set():
    program = program_of(support_vectors)
    H, J = program.point.linearise(np.zeros(N), P, np.zeros(N + 60))
    # Ten samples are on the margin, twenty beyond it, and the rest on its good side.
    state = np.repeat([0, 1, 2], [10, 20, 30])
    free = np.concatenate([np.ones(30, bool), state == 1, state < 2])
    K = np.block([[H.toarray(), J.T.toarray()], [J.toarray(), np.zeros((60, 60))]])
    right = RNG.normal(size=(N + 60, 2))
    found = program.point.normal_equations().on_active_set(H, free)(right)
    assert_allclose(found[free], np.linalg.solve(K[free][:, free], right[free]), atol=1e-10)
    assert not found[~free].any()
