"""The matrix form of a linear bilevel problem, its follower's decision rules, and large dense followers."""

from itertools import product

import casadi as ca
import numpy as np
import pytest
import scipy.sparse as sp
import small_problems
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, milp

from sensbilevel import BilevelProblem, load, solve
from sensbilevel.follower.workspace import workspace
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.prove.linear.follower import LinearFollower
from sensbilevel.prove.linear.improving import FeasibilityTest
from sensbilevel.prove.linear.problem import as_linear
from sensbilevel.prove.linear.units import implied_bounds
from sensbilevel.runtime.threads import numerics

INF = np.inf


def linear_form(**functions):
    """For two entries of x and two of y."""
    with numerics():
        return as_linear(workspace(small_problems.problem(2, 2, **functions)).scaled)


def knapsack():
    """Each x takes one item away. The follower has room for one, and the first is worth more to it."""
    return linear_form(
        F=lambda x, y: 3 * y[0] + 2 * y[1] + 10,
        f=lambda x, y: -3 * y[0] - 2 * y[1],
        G=lambda x, y: x[0] + x[1] - 1,
        g=lambda x, y: ca.vertcat(y[0] + y[1] - 1, y + x - 1),
        x_bounds=(0, 1),
        y_bounds=(0, 1),
        x_integer=True,
        y_integer=True,
    )


def rule_at(rule, x):
    return rule.reply + rule.slope @ (x - rule.at)


def test_the_split_into_levels():
    problem = knapsack()
    assert (problem.n, problem.leader_rows, problem.linking.tolist()) == (2, 1, [0, 1])
    assert problem.binary.all() and problem.is_bounded()
    follower = problem.follower_program()
    assert_array_equal(follower.A.toarray(), [[1, 1], [1, 0], [0, 1]])
    assert_allclose(follower.c / follower.c[1], [1.5, 1])


@pytest.mark.parametrize(
    "change",
    [{"f": lambda x, y: x[0] * y[0]}, {"F": lambda x, y: x[0] * y[0]}, {"g": lambda x, y: x[0] * y[0]}],
    ids=["costs that move with x", "a nonconvex leader", "a bilinear row"],
)
def test_other_problems_have_no_such_form(change):
    functions = {"F": lambda x, y: x[0], "f": lambda x, y: y[0], "y_bounds": (0, 1)}
    assert linear_form(**functions) is not None
    assert linear_form(**functions | change) is None


@pytest.mark.parametrize(("curvature", "is_bounded"), [(0, False), (1, True)])
def test_a_ray_of_the_relaxation_counts_unless_the_objective_curves_along_it(curvature, is_bounded):
    problem = linear_form(
        F=lambda x, y: curvature * y[0] ** 2 - y[0], f=lambda x, y: y[0], x_bounds=(0, 1), y_bounds=(2, None)
    )
    assert problem.is_bounded() == is_bounded
    boxed = problem.boxed(50)
    assert boxed.is_boxed and boxed.is_bounded()
    assert_array_equal(boxed.program.bounds.upper[2:], problem.program.bounds.lower[2:] + 50)


def test_bounds_pass_along_a_chain_of_rows():
    A = sp.csr_matrix([[1.0, -2, 0], [0, 1, -3]])
    limits = Limits(np.array([0, 0, 0, -INF, -INF]), np.array([INF, INF, 5, 1, 0]))
    assert_array_equal(implied_bounds(linear_program(np.zeros(3), A, limits)), [[0, 0, 0], [31, 15, 5]])
    assert limits.upper[0] == INF


def test_an_improving_solution_refutes_a_reply_that_is_not_optimal():
    problem = knapsack()
    test = FeasibilityTest(problem, LinearFollower(problem), pessimistic=False)
    assert test.improving_solution(np.array([0.0, 0, 0, 1])).reply.tolist() == [1, 0]
    assert test.improving_solution(np.array([1.0, 0, 0, 1])) is None


def test_the_interdiction_rule_gives_up_what_is_taken():
    follower = LinearFollower(knapsack())
    rule = follower.interdiction_rule(np.zeros(2), np.array([1.0, 0]))
    assert follower.allows_interdiction
    assert [rule_at(rule, np.array(x)).tolist() for x in ([1, 0], [0, 1])] == [[0, 0], [1, 0]]


def test_the_basis_rule_stays_optimal_nearby():
    """The follower takes as much of the first y as x allows, and fills a total of 10 with the second."""
    problem = linear_form(
        F=lambda x, y: y[1],
        f=lambda x, y: -2 * y[0] - y[1],
        g=lambda x, y: ca.vertcat(y[0] - x[0] - 2 * x[1], y[0] + y[1] - 10),
        x_bounds=(0, 3),
        y_bounds=(0, 20),
    )
    x_units, y_units = np.split(problem.units, 2)
    rule = LinearFollower(problem).basis_rule(1 / x_units, np.array([3, 7]) / y_units, problem.follower_cost)
    assert_allclose(rule_at(rule, np.array([2, 1.5]) / x_units) * y_units, [5, 5])


class DensePacking:
    """The follower packs binary items under as many dense rows, whose room three binaries of the leader's reduce."""

    def __init__(self, size):
        random = np.random.default_rng(size)
        self.weights = random.integers(1, 10, (size, size)).astype(float)
        self.reductions = random.integers(1, 4, (size, 3)).astype(float)
        self.room = np.where(np.arange(size) < 2, 9.0, 90.0)
        self.profits = random.uniform(1, 100, size)  # No two packings tie.
        self.damages = random.integers(-9, 20, size).astype(float)

    def optimum(self):
        """By one MILP for each x."""
        values = []
        for x in product((0, 1), repeat=3):
            rows = LinearConstraint(self.weights, ub=self.room - self.reductions @ x)
            reply = milp(-self.profits, constraints=rows, integrality=1, bounds=(0, 1), options={"mip_rel_gap": 0}).x
            values.append(sum(x) + self.damages @ np.round(reply))
        assert len(set(values)) > 2
        return min(values)

    def in_mx(self, folder):
        x = ca.MX.sym("x", 3)
        y = ca.MX.sym("y", len(self.room))
        F = ca.sum1(x) + ca.dot(ca.DM(self.damages), y)
        f = -ca.dot(ca.DM(self.profits), y)
        g = ca.DM(self.weights) @ y + ca.DM(self.reductions) @ x - self.room
        return BilevelProblem(x=x, y=y, F=F, f=f, g=g, x_bounds=(0, 1), y_bounds=(0, 1), x_integer=True, y_integer=True)

    def in_mps(self, folder):
        size = len(self.room)
        lines = ["NAME", "ROWS", " N cost", *(f" L r{row}" for row in range(size)), "COLUMNS", " m 'MARKER' 'INTORG'"]
        columns = zip([1, 1, 1, *self.damages], np.hstack([self.reductions, self.weights]).T)
        for column, (cost, entries) in enumerate(columns):
            lines.append(f" c{column} cost {cost}")
            lines += [f" c{column} r{row} {entry}" for row, entry in enumerate(entries)]
        lines += ["RHS", *(f" b r{row} {room}" for row, room in enumerate(self.room)), "ENDATA"]
        aux = [f"N {size} M {size} OS -1"]
        aux += [f"LC {3 + item} LR {item} LO {profit}" for item, profit in enumerate(self.profits)]
        (folder / "dense.mps").write_text("\n".join(lines))
        (folder / "dense.aux").write_text("\n".join(aux))
        return load(folder / "dense.mps")


@pytest.mark.parametrize("stated", [DensePacking.in_mx, DensePacking.in_mps])
@pytest.mark.parametrize("size", [145, 300])
def test_a_large_dense_integer_follower_is_proved_without_a_scalar_graph(size, stated, tmp_path, monkeypatch):
    expand = ca.Function.expand

    def only_if_short(function):
        expanded = expand(function)
        assert expanded.n_instructions() < size
        return expanded

    monkeypatch.setattr(ca.Function, "expand", only_if_short)
    packing = DensePacking(size)
    problem = stated(packing, tmp_path)
    result = solve(problem)
    assert problem.symbol is ca.MX
    assert result.success and result.proved and result.certificate.follower_optimality == "global"
    assert result.objective == pytest.approx(packing.optimum())
