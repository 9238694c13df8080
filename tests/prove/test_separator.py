"""The fixing rule, the families of cuts and the tree, held to the enumeration of seeded problems in integers."""

import weakref
from collections import Counter
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import casadi as ca
import numpy as np
import pytest
import scipy.sparse as sp

from sensbilevel import Model, verify
from sensbilevel.certify.integer import IntegerFollower
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.prove.linear import cases
from sensbilevel.prove.linear.branching import Branching
from sensbilevel.prove.linear.cuts.dominance import dominance_rows
from sensbilevel.prove.linear.cuts.interdiction import InterdictionCuts
from sensbilevel.prove.linear.cuts.intersection import IntersectionCuts
from sensbilevel.prove.linear.cuts.packing import packings
from sensbilevel.prove.linear.cuts.separator import well_scaled
from sensbilevel.prove.linear.fixing import with_dominated_fixed
from sensbilevel.prove.linear.follower import LinearFollower
from sensbilevel.prove.linear.problem import LinearBilevel
from sensbilevel.prove.linear.rounding import Rounding
from sensbilevel.runtime.threads import numerics
from sensbilevel.solvers.highs import MixedLinearSolver
from sensbilevel.solvers.matrix.listing import solve_by_listing


@pytest.fixture(autouse=True)
def _as_in_a_solve():
    with numerics():
        yield


class Data(NamedTuple):
    """Whole 0 <= v <= most, with n entries of x. Both levels minimise, under rows [A | b] that mean A v <= b."""

    n: int
    most: np.ndarray
    leader_cost: np.ndarray
    follower_cost: np.ndarray
    leader: np.ndarray
    follower: np.ndarray


def disguised(data, rng):
    """The problem with its variables shuffled, reflected and shifted, and its rows shuffled and scaled either way."""
    n = data.n
    size = len(data.most)
    order = np.append(rng.permutation(n), n + rng.permutation(size - n))
    signs = rng.choice([-1.0, 1.0], size)
    shifts = rng.integers(-2, 3, size)
    rows = np.vstack([rng.permutation(data.leader), rng.permutation(data.follower)]).astype(float)
    A = rows[:, order] * signs
    scales = rng.choice([-3, -0.1, 0.7, 1], len(rows))
    sides = (rows[:, -1] + A @ shifts) * scales
    ends = np.sort([shifts, shifts + signs * data.most[order]], axis=0)
    limits = Limits(*ends).followed_by(
        Limits(np.where(scales < 0, sides, -np.inf), np.where(scales > 0, sides, np.inf))
    )
    matrix = sp.csr_matrix(A * scales[:, None])
    program = linear_program(data.leader_cost[order] * signs, matrix, limits, np.ones(size, bool))
    cost = (np.append(np.zeros(n), data.follower_cost)[order] * signs)[n:]
    return LinearBilevel(program.balanced(), np.ones(size), n, len(data.leader), cost)


def enumerated(problem, pessimistic=False):
    """The bilevel-feasible points, as rows."""
    program = problem.program
    n = problem.n
    axes = [np.arange(low, high + 1) for low, high in zip(*program.bounds)]
    ys = np.array(list(product(*axes[n:])))
    A = program.A.toarray()
    lower, upper = program.row_limits
    of_y = ys @ A[:, n:].T
    costs = ys @ problem.follower_cost
    found = [np.zeros((0, program.size))]
    for x in product(*axes[:n]):
        values = of_y + A[:, :n] @ x
        holds = (values >= lower - 1e-9) & (values <= upper + 1e-9)
        is_reply = holds[:, problem.leader_rows :].all(axis=1)
        is_reply &= costs <= costs[is_reply].min(initial=np.inf) + 1e-9
        is_allowed = holds[:, : problem.leader_rows].all(axis=1)
        points = np.hstack([np.tile(x, (len(ys), 1)), ys])[is_reply & is_allowed]
        if not pessimistic:
            found.append(points)
        elif len(points) and is_allowed[is_reply].all():
            found.append(points[points @ program.c >= (points @ program.c).max() - 1e-9])
    return np.vstack(found)


def optimum(problem, points):
    return (points @ problem.program.c).min(initial=np.inf)


def meet(cut, points):
    return points[:, cut.places] @ cut.weights >= cut.least - 1e-8


SEEDS = 12
WITH_DOMINANCE = ["none", "amounts", "two switches", "second use"]
WITHOUT_PACKING = ["cover", "negative item"]
MISSES = [*WITH_DOMINANCE, *WITHOUT_PACKING, "shared", "capacity", "unopposed", "seen"]


def knapsack(seed, miss="none"):
    """An interdiction of five items. Each `miss` bends or just breaks a condition of the cuts or of dominance."""
    rng = np.random.default_rng([seed, MISSES.index(miss)])
    n = 5
    profits = rng.integers(1, 7, n)
    weights = rng.integers(1, 6, (1 + seed % 2, n))
    most = np.ones(2 * n)
    if miss == "amounts":
        most[n : n + 2] = 2
    if miss == "negative item":
        weights[0, 0] = -2
        profits[0] = -1
    switched = np.column_stack([np.diag(most[n:]), np.identity(n), most[n:]])
    follower = np.vstack([np.column_stack([0 * weights, weights, weights.sum(axis=1) * 3 // 5]), switched])
    budget = rng.integers(1, 4, n)
    leader = np.array([[*budget, *np.zeros(n), budget.sum() // 2]])
    cost = np.append(rng.integers(0, 2, n) * (seed % 3 == 0), profits).astype(float)
    if miss == "shared":
        follower[-1] = [0, 0, 0, 0, 1, 0, 0, 1, 1, 1, 2]
        follower[-2] = [0, 0, 0, 2, 0, 1, 2, 0, 1, 0, 3]
    if miss == "two switches":
        follower[-1, [0, -1]] = rng.choice([-1, 1]), rng.integers(1, 3)
    if miss == "cover":
        follower = np.vstack([follower, [0, 0, 0, 0, 0, -1, -1, 0, 0, 0, -1]])
    if miss == "unopposed":
        cost[n:] = rng.integers(-3, 7, n)
    if miss == "seen":
        leader = np.vstack([leader, [*np.zeros(n), *rng.integers(-1, 2, n), 0]])
    if miss == "second use":
        follower = np.vstack([follower, [1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1]])
    if miss == "capacity":
        follower[0, rng.integers(n)] = -2
    return disguised(Data(n, most, cost, -profits, leader, follower), rng)


def general(seed):
    """Three general integers at each level, under rows of mixed signs, with ties and perhaps an equality."""
    rng = np.random.default_rng(seed)
    rows = rng.integers(-3 * (seed % 2), 9, (4, 7))
    rows[:, -1] = rng.integers(15, 45, 4)
    if seed % 5 == 0:
        equality = np.array([1, 1, 0, 2, -2, 0, 2])
        rows = np.vstack([rows, equality, -equality])
    leader_rows = int(seed % 3 == 0)
    costs = rng.integers(-9, 9, 6), rng.integers(-5, 3, 3)
    return disguised(Data(3, np.full(6, 4), *costs, rows[:leader_rows], rows[leader_rows:]), rng)


def blocks(seed):
    """Three knapsacks with ties, under one capacity. For odd seeds a row of the leader's holds y."""
    rng = np.random.default_rng(seed)
    weights = np.kron(np.identity(3), np.ones(3)) * rng.integers(1, 5, 9)
    follower = np.column_stack([-np.ones(3), weights, np.zeros(3)])
    leader = np.array([[0, *rng.integers(0, 2, 9), 3 if seed % 2 else 9]])
    costs = np.append(-1, rng.integers(-3, 5, 9)), -rng.integers(1, 3, 9)
    return disguised(Data(1, np.append(8, np.ones(9)), *costs, leader, follower), rng)


def searched(problem, pessimistic):
    """The model after its tree has been searched, and its bound."""
    model = Branching(problem, 1.0, pessimistic)
    *_, run = model.slices()
    assert model.sound
    return model, model.unscaled(run.bound)


def test_fixing_keeps_every_optimal_reply():
    fixed = 0
    for seed in range(30):
        problem = general(seed)
        reduced = with_dominated_fixed(problem)
        assert np.array_equal(enumerated(problem), enumerated(reduced))
        fixed += np.count_nonzero(np.equal(*reduced.program.bounds))
    assert fixed > 5


@pytest.mark.parametrize("miss", MISSES)
def test_interdiction_cuts_keep_every_optimal_reply(miss):
    rng = np.random.default_rng(0)
    tight = 0
    for seed in range(10):
        problem = knapsack(seed, miss)
        family = InterdictionCuts.of(problem, LinearFollower(problem))
        if miss in WITHOUT_PACKING:
            assert family is None
            continue
        points = enumerated(problem)
        for _ in range(15):
            (cut,) = family.cuts(rng.uniform(*problem.program.bounds), None)
            assert meet(cut, points).all()
        for point in points[::3]:
            (cut,) = family.learn(point, point[problem.n :])
            assert meet(cut, points).all()
            tight += abs(cut.violation(point)) < 1e-8
            assert miss != "none" or abs(cut.violation(point)) < 1e-8
    assert tight > 10 or miss in WITHOUT_PACKING


def test_a_lighter_item_stands_in_for_one_that_is_half_taken():
    rows = np.array([[0, 0, 3, 2, 3], [1, 0, 1, 0, 1], [0, 1, 0, 1, 1]], float)
    limits = Limits(np.array([0, 0, 0, 0, -np.inf, -np.inf, -np.inf]), np.append(np.ones(4), rows[:, -1]))
    program = linear_program(np.array([0, 0, 9.0, 2]), sp.csr_matrix(rows[:, :-1]), limits, np.ones(4, bool))
    problem = LinearBilevel(program, np.ones(4), 2, 0, np.array([-9.0, -2]))
    (cut,) = InterdictionCuts(packings(problem)).cuts(np.array([0.5, 0, 0, 0]), None)
    assert cut.weights.tolist() == [7, 2, 9, 2] and cut.least == 9


@pytest.mark.parametrize("miss", MISSES)
def test_dominance_keeps_an_optimum(miss):
    count = 0
    for seed in range(20):
        problem = knapsack(seed, miss)
        rows = dominance_rows(problem)
        count += len(rows)
        points = kept = enumerated(problem, pessimistic=seed % 4 == 0)
        for row in rows:
            kept = kept[meet(row, kept)]
        assert optimum(problem, kept) == pytest.approx(optimum(problem, points))
    assert (count > 0) == (miss in WITH_DOMINANCE)


def test_intersection_cuts_keep_every_optimal_reply_of_their_node(monkeypatch):
    """Without an objective limit or a point to prune by, a node's LP holds all the optimal replies in its box."""
    seen = Counter()
    unchecked = IntersectionCuts.cuts

    def checked(family, v, node):
        cuts = unchecked(family, v, node)
        cone = node.cone()
        for cut in cuts:
            lower, upper = node.box()
            inside = ((points >= lower) & (points <= upper)).all(axis=1)
            inside &= (points @ cone.normals.T >= cone.sides - 1e-9).all(axis=1)
            assert meet(cut, points[inside]).all() and cut.violation(v) > 0
            seen.update(cuts=1, points=inside.sum())
        return cuts

    monkeypatch.setattr(IntersectionCuts, "cuts", checked)
    for seed in range(40):
        problem = general(seed)
        points = enumerated(problem)
        searched(problem, False)
    assert seen["cuts"] > 50 and seen["points"] > 1000


@pytest.mark.parametrize("pessimistic", [False, True])
@pytest.mark.parametrize("kind", ["knapsack", "general", "dense", "blocks"])
def test_the_tree_ends_at_the_optimum(kind, pessimistic, monkeypatch):
    if kind == "dense":
        monkeypatch.setattr(cases, "DENSE_LINKS", 0)
        monkeypatch.setattr("sensbilevel.prove.linear.cuts.separator.FAMILIES", ())
    draws = {"knapsack": lambda seed: knapsack(seed, MISSES[seed % len(MISSES)]), "blocks": blocks}
    for seed in range(SEEDS):
        problem = draws.get(kind, general)(seed)
        _, bound = searched(problem, pessimistic)
        assert bound == pytest.approx(optimum(problem, enumerated(problem, pessimistic)), abs=1e-5), seed


def test_an_x_without_a_reply_is_left_at_once():
    """2 y1 - 2 y2 = x has fractional solutions only, at x = 1. Branching on y would visit each of its values."""
    limits = Limits(np.zeros(4), np.array([1.0, 500, 500, 0]))
    program = linear_program(np.array([-1.0, 0, 0]), sp.csr_matrix([[-1.0, 2, -2]]), limits, np.ones(3, bool))
    model, bound = searched(LinearBilevel(program, np.ones(3), 1, 0, np.ones(2)), False)
    assert bound == 0 and model.scip.getNTotalNodes() < 10


def test_a_faint_weight_is_replaced_by_its_bound():
    cut = cases.Case(np.arange(3), np.array([2.0, 1e-6, -1e-6]), 4.0)
    scaled = well_scaled(cut, Limits(np.array([0, 0, -100.0]), np.array([9, 300, 0.0])))
    assert scaled.places.tolist() == [0] and scaled.least == pytest.approx(2 - 2e-4, abs=1e-9)


def test_listing_agrees_with_branch_and_bound():
    statuses = Counter()
    for seed in range(30):
        problem = general(seed)
        program = problem.program.within(problem.program.limits.holding(np.arange(2), problem.program.bounds.upper[:2]))
        listed = solve_by_listing(program)
        found = MixedLinearSolver().solve(program)
        assert listed.status == found.status and listed.bound == pytest.approx(found.bound)
        statuses[listed.status] += 1
    assert len(statuses) == 2
    assert solve_by_listing(problem.program) is None
    assert solve_by_listing(replace(program, integer=np.arange(6) > 0)) is None


def test_the_model_is_freed_with_its_owner_and_not_by_the_garbage_collector():
    model, _ = searched(general(1), False)
    owner = weakref.ref(model)
    del model
    assert owner() is None


@pytest.mark.parametrize("seed", range(8))
def test_rounding_stays_within_the_budget_and_gives_an_optimal_reply(seed):
    problem = knapsack(seed)
    points = enumerated(problem)
    mixture = np.random.default_rng(seed).dirichlet(np.ones(len(points))) @ points
    point = Rounding(problem, LinearFollower(problem)).point_near(mixture)
    assert (points == point).all(axis=1).any()


@pytest.mark.parametrize("last_cost", [4, 3])
def test_a_reply_without_ties_spares_a_search_for_each_row_of_the_leader(last_cost, monkeypatch):
    """With a last cost of 3 the follower may as well take the last item, which breaks the last row."""
    model = Model()
    x = model.leader.variable("x", binary=True)
    y = model.follower.variable("y", size=8, binary=True)
    model.leader.minimize(x)
    model.leader.subject_to(y[1:] <= x)
    model.follower.minimize(ca.dot([3, 5, 5, 5, 5, 5, 5, last_cost], y))
    model.follower.subject_to(ca.sum1(y) >= 1)
    searches = []
    furthest = IntegerFollower.furthest
    monkeypatch.setattr(IntegerFollower, "furthest", lambda *given: searches.append(1) or furthest(*given))
    certificate = verify(model, [0], np.identity(8)[0])
    assert len(certificate.at_risk) == (last_cost == 3)
    assert (len(searches) <= 3) == (last_cost == 4)


def with_continuous_replies(problem, count):
    """The problem in which the last entries of y need not be whole."""
    integer = np.arange(problem.program.size) < problem.program.size - count
    return replace(problem, program=replace(problem.program, integer=integer))


def optimum_over_x(problem):
    """The optimist's optimum, from two mixed-integer programs at each whole x."""
    program = problem.program
    n = problem.n
    cost = np.append(np.zeros(n), problem.follower_cost)
    own = program.part(slice(None), slice(problem.leader_rows, None)).with_cost(cost)
    best = np.inf
    for x in product(*(np.arange(low, high + 1) for low, high in zip(*program.bounds.at(slice(n))))):
        reply = MixedLinearSolver().solve(own.within(own.limits.holding(np.arange(n), x)))
        if reply.status == "optimal":
            ties = program.with_rows(cost[None], Limits(np.array([-np.inf]), np.array([reply.bound + 1e-9])))
            found = MixedLinearSolver().solve(ties.within(ties.limits.holding(np.arange(n), x)))
            best = min(best, found.bound) if found.status == "optimal" else best
    return best


@pytest.mark.parametrize("seed", range(len(MISSES)))
def test_the_tree_ends_at_the_optimum_with_continuous_replies(seed):
    for problem in (
        with_continuous_replies(knapsack(seed, MISSES[seed]), 3),
        with_continuous_replies(general(seed), 1),
    ):
        assert searched(problem, False)[1] == pytest.approx(optimum_over_x(problem), abs=1e-4)


@pytest.mark.parametrize(("faint", "is_sound"), [(1e-3, True), (1e-10, False)])
def test_a_continuous_entry_that_is_lost_beside_a_big_m_leaves_no_bound(faint, is_sound):
    """The row is faint * y <= x, with a binary x."""
    limits = Limits(np.array([0, 0, -np.inf]), np.array([1, 1 / faint, 0]))
    program = linear_program(np.array([1.0, 0.0]), sp.csr_matrix([[-1, faint]]), limits, np.array([True, False]))
    problem = LinearBilevel(program, np.ones(2), 1, 0, np.array([-1.0]))
    assert Branching(problem, 1.0, False).sound == is_sound
