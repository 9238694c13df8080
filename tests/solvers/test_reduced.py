"""The reduced-space method on flows of several commodities, against IPOPT, the KKT conditions and differences."""

import casadi as ca
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.degenerate import reduced
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.program import USUAL, Program

SIDE = 4
ORIGINS = 5
P = np.array([0.7, 1.0, 1.0])  # a toll, a factor on the demand, and the size of one commodity's vehicles


def network(seed, capacity=np.inf):
    """Return a grid's program in the flows by origin and their totals, its limits, and the places of the totals."""
    random = np.random.default_rng(seed)
    line = sp.diags([1.0, -1.0], [0, 1], (SIDE - 1, SIDE))
    one_way = sp.vstack([sp.kron(line, sp.identity(SIDE)), sp.kron(sp.identity(SIDE), line)]).T
    incidence = sp.hstack([one_way, -one_way], "csc")
    nodes, arcs = incidence.shape
    demand = random.uniform(0, 1, (nodes, ORIGINS)) * (random.random((nodes, ORIGINS)) < 0.4)
    demand[random.permutation(nodes)[:ORIGINS], np.arange(ORIGINS)] -= demand.sum(axis=0)

    flows = ca.SX.sym("flows", arcs, ORIGINS)
    total = ca.SX.sym("total", arcs)
    p = ca.SX.sym("p", 3)
    load = ca.sum2(flows) + (p[2] - 1) * flows[:, 0]
    cost = ca.dot(random.integers(1, 4, arcs), total + 0.1 * total**5) + p[0] * ca.sum1(total[::3])
    rows = ca.vertcat(ca.vec(ca.DM(incidence) @ flows + p[1] * demand), total - load, load)
    program = Program(Formulation(ca.vertcat(ca.vec(flows), total), p, cost, rows, convex=True))
    equalities = np.zeros(program.k - arcs)
    lower = np.concatenate([np.zeros(program.n), equalities, np.full(arcs, -np.inf)])
    upper = np.concatenate([np.full(program.n, np.inf), equalities, np.full(arcs, capacity)])
    return program, Limits(lower, upper), slice(program.n - arcs, program.n)


def assert_kkt(program, p, limits, solution):
    lam = solution.multipliers
    _, entries = program.values(solution.v, p)
    _, _, dual = program.point.evaluate(solution.v, p, lam)
    assert solution.optimal
    assert limits.excess(entries).max() < 1e-10
    assert np.abs(dual + lam[: program.n]).max() < 1e-10
    assert np.abs(np.where(lam > 0, limits.upper, limits.lower) - entries)[lam != 0].max() < 1e-10


@pytest.mark.parametrize(("seed", "capacity"), [(0, np.inf), (1, np.inf), (0, 2.0), (2, 2.3)])
def test_cold_and_warm_solves_meet_the_kkt_conditions(seed, capacity):
    program, limits, _ = network(seed, capacity)
    solution = program.reduced(np.zeros(program.n), P, limits, None, USUAL)
    assert_kkt(program, P, limits, solution)

    for p in np.array([[3.0, 1.0, 1.0], [3.0, 0.8, 1.0], [0.0, 0.9, 1.2]]):  # new costs, limits, and matrix
        solution = program.reduced(solution.v, p, limits, solution.multipliers, USUAL)
        assert_kkt(program, p, limits, solution)


def test_a_cold_solve_agrees_with_ipopt_and_does_not_build_it():
    program, limits, totals = network(0)
    solution = program.solve(np.zeros(program.n), P, limits)
    assert "ipopt" not in vars(program.form)
    assert_allclose(solution.v[totals], program.ipopt(solution.v, P, limits, None, USUAL).v[totals], atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_adjoint_agrees_with_differences_though_the_flows_are_not_unique(seed):
    program, limits, totals = network(seed)
    solution = program.solve(np.zeros(program.n), P, limits)
    weights = np.zeros(program.n)
    weights[totals] = np.cos(np.arange(program.n))[totals]

    def value(p):
        return weights @ program.solve(solution.v, p, limits, solution.multipliers).v

    differences = [(value(P + step) - value(P - step)) / 2e-5 for step in 1e-5 * np.eye(3)[:2]]
    assert_allclose(program.sensitivity.adjoint(solution, P, limits, weights)[:2], differences, rtol=1e-4)


def test_runs_from_one_cold_solve_do_not_affect_each_other():
    program, limits, _ = network(1)
    cold = program.solve(np.zeros(program.n), P, limits)
    first, _, again = (
        program.solve(cold.v, np.array([toll, 1, 1]), limits, cold.multipliers) for toll in (2.0, 9.0, 2.0)
    )
    program.solve(np.zeros(program.n), P / 2, limits)
    after_another_cold_solve = program.solve(cold.v, np.array([2.0, 1, 1]), limits, cold.multipliers)
    assert np.array_equal(first.v, again.v)
    assert np.array_equal(first.v, after_another_cold_solve.v)


def test_superbasics_that_move_in_groups_are_thinned_out(monkeypatch):
    program, limits, totals = network(0)
    interior = program.ipopt(np.zeros(program.n), P, limits, None, USUAL).v
    interior[: totals.start] += 0.5  # Flows in both directions cancel, so the point stays feasible.
    interior[totals] += 0.5 * ORIGINS
    monkeypatch.setattr(reduced, "LARGEST_SUBSPACE", 50)  # About 170 of its entries are superbasic.
    monkeypatch.setattr(reduced, "GROUP", 20)
    assert_kkt(program, P, limits, program.reduced(interior, P, limits, None, USUAL))


def test_too_little_capacity_is_infeasible():
    program, limits, _ = network(0, capacity=0.1)
    assert program.solve(np.zeros(program.n), P, limits).status == "infeasible"
    assert "ipopt" not in vars(program.form)


def test_a_program_that_is_curved_in_most_variables_is_left_to_sparse_factors(monkeypatch):
    """Newton's active sets fail on the two parallel rows, and half of the variables end up superbasic."""
    monkeypatch.delattr(reduced.ReducedNewton, "__call__")
    n = 500
    v = ca.SX.sym("v", n)
    p = ca.SX.sym("p")
    rows = ca.vertcat(ca.sum1(v), 2 * ca.sum1(v))
    program = Program(Formulation(v, p, ca.sumsqr(v - p * np.cos(np.arange(n))), rows, convex=True))
    limits = Limits(np.append(np.zeros(n), [-np.inf] * 2), np.append(np.full(n, np.inf), [150, 301]))
    first = program.interior_point(np.zeros(n), np.array([0.5]), limits)
    second = program.solve(first.v, np.ones(1), limits, first.multipliers)
    assert_kkt(program, np.ones(1), limits, second)


@pytest.mark.parametrize(("own_curvature", "count"), [(0.0, 60), (1.0, 300)])
def test_variables_that_are_curved_only_through_their_sum_count_as_one_direction(own_curvature, count):
    flows = ca.SX.sym("flows", 60, 5)
    p = ca.SX.sym("p")
    cost = p * ca.sum1(ca.sum2(flows) ** 4) + own_curvature * ca.sumsqr(flows)
    program = Program(Formulation(ca.vec(flows), p, cost, ca.sum1(flows).T, convex=True))
    assert reduced._curved_directions(program.point, 1, program.k) == count
