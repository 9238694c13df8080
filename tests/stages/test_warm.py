"""Warm valuation against SciPy's LPs, and each way to enumerate against the list of all assignments."""

import math
from itertools import product
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

from sensbilevel import Model, load, solve
from sensbilevel.analysis.structure import Structure
from sensbilevel.model.prices import carrying_prices
from sensbilevel.prove.parametric.form import as_parametric
from sensbilevel.stages.integer.warm.diagram import Diagram
from sensbilevel.stages.integer.warm.local import LocalSearch
from sensbilevel.stages.integer.warm.tree import Tree
from sensbilevel.stages.integer.warm.valuation import Valuer, can_be_valued

N, M, ROWS = 5, 4, 4
SHRINKING = ["shrinking", "mirrored", "opposed", "row on replies", "count", "integers"]
# Each of these just misses a condition under which a switch may be passed over.
NEAR_MISSES = ["loosening", "products", "reward", "costs", "leader's costs", "prices", "row on prices", "own curvature"]
KINDS = [*SHRINKING, *NEAR_MISSES, "opposed products", "opposed costs", "nearly opposed costs", "curved"]


def seeded(kind, seed):
    """The follower minimises y'Qy/2 + (c + Cx)'y with (A + Px)y + Bx <= b and 0 <= y <= 3. Small numbers make ties."""
    random = np.random.default_rng([seed, KINDS.index(kind)])

    def draw(low, high, *shape, density=1.0):
        return random.integers(low, high + 1, shape) * (random.random(shape) < density).astype(float)

    data = SimpleNamespace(kind=kind, top=np.ones(N), own=draw(0, 1, N), on_prices=np.zeros(ROWS))
    data.A = draw(-1, 2, ROWS, M, density=0.8)
    data.A[~data.A.any(axis=1), 0] = 1
    data.b = draw(2, 6, ROWS)
    data.B = draw(-2 if kind in ("loosening", "opposed") else 0, 3, ROWS, N, density=0.4)
    data.P = draw(-1, 1, N, ROWS, M, density=0.1) * ("products" in kind)
    data.c = draw(-2, 1, M)
    data.C = draw(-2, 2, M, N, density=0.3) * (kind == "costs" or "opposed costs" in kind)
    data.d = -2 * data.c if "opposed" in kind else draw(-3, 3, M)
    data.D = draw(-4, 4, M, N, density=0.3) * (kind == "leader's costs")
    data.R = draw(-2, 1, N, N, density=0.3) * (kind == "own curvature")
    data.curvature = draw(1, 2, M, density=0.6) * (kind == "curved")
    data.row = draw(1, 2, M)
    data.row_on_x = draw(-1, 2, N)
    if "opposed costs" in kind:
        data.D = -2 * data.C
    if kind == "nearly opposed costs":
        data.D[0] += 3
    if "prices" in kind:
        data.on_prices = draw(0, 2, ROWS) * random.choice([-1, 1, 1], ROWS)
    if kind == "reward":
        data.own -= 1
    if kind == "integers":
        data.top[:2] = 2
    if kind == "mirrored":
        data.b -= data.B.sum(axis=1)
        data.B = -data.B
        data.own = -data.own
    return data


def model_of(data, spread=0):
    """The variables, the rows and the follower's objective get units within so many powers of ten."""
    y_units, row_units, f_unit = np.split(
        10 ** np.random.default_rng(int(data.b.sum() % 97)).uniform(-spread, spread, M + ROWS + 1), [M, -1]
    )
    model = Model("seeded")
    x = model.leader.variable("x", size=N, lower=0, upper=data.top, integer=True)
    y = model.follower.variable("y", size=M, lower=0, upper=3 * y_units) / y_units
    A = ca.DM(data.A) + sum(x[k] * ca.DM(data.P[k]) for k in range(N))
    rows = model.follower.subject_to(row_units * (A @ y + ca.DM(data.B) @ x) <= row_units * data.b)
    model.follower.minimize(f_unit * ca.dot(data.c + ca.DM(data.C) @ x + data.curvature * y / 2, y))
    cost = ca.dot(data.own + ca.DM(data.R) @ x, x) + ca.dot(data.d + ca.DM(data.D) @ x, y)
    if "prices" in data.kind:
        cost += ca.dot(ca.DM(data.on_prices * row_units / f_unit), rows.shadow_price)
    model.leader.minimize(cost)
    if data.kind == "row on replies":
        model.leader.subject_to(ca.dot(ca.DM(data.row), y) + ca.dot(ca.DM(data.row_on_x), x) <= 7)
    if data.kind == "row on prices":
        model.leader.subject_to(ca.dot(ca.DM(row_units / f_unit), rows.shadow_price) <= 1.25)
    if data.kind == "count":
        model.leader.subject_to(ca.sum1(x) == 2)
    return model


def valuer_of(model, pessimistic=False):
    structure = Structure(carrying_prices(load(model)))
    form = as_parametric(structure.statement)
    assert can_be_valued(form)
    return Valuer(form, structure.workspace.scaled.units.y, pessimistic)


def extreme(cost, A, b, bounds, pessimistic, row=None, limit=None):
    """The best or the worst cost over a polyhedron, where the leader may have one row."""
    if row is not None and pessimistic and extreme(row, A, b, bounds, True) > limit + 1e-6:
        return math.inf
    if row is not None and not pessimistic:
        A = np.vstack([A, row])
        b = np.append(b, limit)
    sign = -1 if pessimistic else 1
    found = linprog(sign * cost, A, b, bounds=bounds, options={"presolve": False})
    return {0: sign * (found.fun or 0), 2: math.inf, 3: -sign * math.inf}[found.status]


def by_scipy(data, x, pessimistic):
    """The value of x, from the follower's value as a row, and from its dual with strong duality."""
    A = data.A + np.tensordot(x, data.P, 1)
    b = data.b - data.B @ x
    c = data.c + data.C @ x
    least = extreme(c, A, b, (0, 3), False)
    if least == math.inf:
        return math.inf
    row = (data.row, 7 - data.row_on_x @ x) if data.kind == "row on replies" else ()
    value = extreme(data.d + data.D @ x, np.vstack([A, c]), np.append(b, least), (0, 3), pessimistic, *row)
    if "prices" in data.kind:
        dual = np.vstack([-np.hstack([A.T, np.eye(M)]), np.append(b, np.full(M, 3))])
        row = (np.append(np.ones(ROWS), np.zeros(M)), 1.25) if data.kind == "row on prices" else ()
        value += extreme(
            np.append(data.on_prices, np.zeros(M)), dual, np.append(c, -least), (0, None), pessimistic, *row
        )
    return value + (data.own + data.R @ x) @ x


def assignments(valuer):
    box = product(*(np.arange(low, high + 1) for low, high in zip(*valuer.box)))
    return [x for x in map(np.array, box) if not valuer.own_rows.excess(x)]


def finish(steps):
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def by_the_tree(valuer):
    return finish(Tree(valuer).least_value(lambda x, value: None))


def check_valuation(kind, seed, pessimistic):
    data = seeded(kind, seed)
    valuer = valuer_of(model_of(data, spread=4 * (seed % 2)), pessimistic)
    for x in np.random.default_rng(seed).permutation(assignments(valuer))[:5]:
        appraisal = valuer.appraise(x)
        expected = by_scipy(data, x, pessimistic)
        assert appraisal.exact == (expected > -math.inf)
        if appraisal.exact:
            assert appraisal.value == pytest.approx(expected, abs=1e-6)


def check_enumeration(kind, seed, pessimistic):
    valuer = valuer_of(model_of(seeded(kind, seed), spread=4 * (seed % 2)), pessimistic)
    appraisals = [valuer.appraise(x) for x in assignments(valuer)]
    exact = all(appraisal.exact for appraisal in appraisals)
    least = min(appraisal.value for appraisal in appraisals) if exact else -math.inf
    assert exact or "prices" in kind
    assert by_the_tree(valuer) == pytest.approx(least, abs=1e-7)
    cheapest = finish(Diagram(valuer).cheapest())
    assert (cheapest.value if cheapest.exact else -math.inf) == pytest.approx(least, abs=1e-7)
    assert Diagram(valuer).count_assignments() == len(appraisals)


@pytest.mark.parametrize("pessimistic", [False, True])
@pytest.mark.parametrize("kind", KINDS[:-1])
def test_an_assignment_has_the_value_that_scipy_finds(kind, pessimistic):
    check_valuation(kind, int(pessimistic), pessimistic)


@pytest.mark.parametrize("kind", KINDS)
def test_the_tree_and_the_diagram_end_at_the_least_value_of_the_list(kind):
    for seed in range(4):
        check_enumeration(kind, seed, pessimistic=seed == 3)


@pytest.mark.parametrize(("pessimistic", "expected"), [(False, [-2, -1]), (True, [-1, -1])])
def test_the_leader_chooses_along_the_flat_direction_of_a_qp(pessimistic, expected):
    model = Model("flat")
    x = model.leader.variable("x", binary=True)
    y = model.follower.variable("y", size=2, lower=0, upper=[5, 1])
    model.follower.minimize((y[0] + y[1] - 2) ** 2)
    model.follower.subject_to(y[0] <= 3 - 2 * x)
    model.leader.minimize(-y[0])
    valuer = valuer_of(model, pessimistic)
    appraisals = [valuer.appraise(np.array([x])) for x in (0.0, 1.0)]
    assert [appraisal.value for appraisal in appraisals] == pytest.approx(expected)
    assert all(appraisal.exact for appraisal in appraisals)


def test_a_curved_leader_over_tied_replies_gets_no_bound():
    model = Model("curved")
    x = model.leader.variable("x", binary=True)
    y = model.follower.variable("y", size=2, lower=0)
    model.follower.minimize(y[0] + y[1])
    model.follower.subject_to(y[0] + y[1] >= 1 + x)
    model.leader.minimize((y[0] - y[1]) ** 2)
    assert by_the_tree(valuer_of(model)) == -math.inf


@pytest.mark.parametrize(("pessimistic", "expected"), [(False, [0, -10, -20, -6]), (True, [0, -10, -4, -6])])
def test_price_times_output_is_exact_where_only_the_rivals_are_tied(pessimistic, expected):
    model = Model("revenue")
    units = model.leader.variable("units", lower=0, upper=3, integer=True)
    sold = model.follower.variable("sold", lower=0)
    rivals = model.follower.variable("rivals", size=4, lower=0, upper=1)
    model.follower.subject_to(sold <= units)
    balance = model.follower.subject_to(sold + ca.sum1(rivals) == 4)
    model.follower.minimize(ca.dot(ca.DM([2, 2, 10, 10]), rivals))
    model.leader.maximize(balance.shadow_price * sold)
    valuer = valuer_of(model, pessimistic)
    appraisals = [valuer.appraise(x) for x in assignments(valuer)]
    assert [appraisal.value for appraisal in appraisals] == pytest.approx(expected)
    assert all(appraisal.exact for appraisal in appraisals)


@pytest.mark.parametrize("pessimistic", [False, True])
@pytest.mark.parametrize("difference", [1e-6, 1e-8, 5e-10])
def test_a_near_tie_never_lifts_the_bound_above_the_optimum(difference, pessimistic):
    model = Model("near tie")
    x = model.leader.variable("x", binary=True)
    y = model.follower.variable("y", size=2, lower=0)
    model.follower.subject_to(y[0] + y[1] == 1, y[1] <= 2 * x)
    model.follower.minimize((1 + difference) * y[0] + y[1])
    model.leader.minimize(y[0])
    assert by_the_tree(valuer_of(model, pessimistic)) <= 1e-9


def test_a_switch_that_the_reply_does_not_use_gets_no_branch():
    model = Model("suppliers")
    closed = model.leader.variable("closed", size=30, binary=True)
    bought = model.follower.variable("bought", size=30, lower=0)
    model.leader.subject_to(ca.sum1(closed) <= 6)
    model.follower.subject_to(bought <= 1e7 * (1 - closed), ca.sum1(bought) == 1)
    model.follower.minimize(ca.dot(ca.DM(range(30)), bought))
    model.leader.maximize(bought[4] + 2 * bought[7])
    visited = []
    assert finish(Tree(valuer_of(model)).least_value(lambda x, value: visited.append(x))) == pytest.approx(-1)
    assert len(visited) == 7


def test_a_toll_off_the_cheapest_route_gets_no_branch():
    model = Model("routes")
    toll = model.leader.variable("toll", size=30, binary=True)
    route = model.follower.variable("route", size=30, lower=0)
    model.leader.subject_to(ca.sum1(toll) <= 6)
    model.follower.subject_to(ca.sum1(route) == 1)
    cost = ca.dot(ca.DM(range(30)) + 50 * toll, route)
    model.follower.minimize(cost)
    model.leader.maximize(cost)
    visited = []
    assert finish(Tree(valuer_of(model)).least_value(lambda x, value: visited.append(x))) == pytest.approx(-6)
    assert len(visited) == 7


def test_a_pessimist_may_cut_off_a_tied_reply():
    model = Model("ray")
    x = model.leader.variable("x", size=2, binary=True)
    y = model.follower.variable("y", size=2, lower=0)
    model.follower.subject_to(y[0] <= 9 - 8 * x[0], y[0] + y[1] >= x[1])
    model.follower.minimize(y[1])
    model.leader.minimize(y[0])
    assert by_the_tree(valuer_of(model, pessimistic=True)) == pytest.approx(1)


def test_the_assignments_under_a_budget_are_estimated_without_a_list():
    weights = np.random.default_rng(0).uniform(1, 2, 18)
    model = Model("budget")
    x = model.leader.variable("x", size=18, binary=True)
    y = model.follower.variable("y", lower=0)
    model.leader.subject_to(ca.dot(ca.DM(weights), x) <= 9)
    model.follower.subject_to(y >= x[0])
    model.follower.minimize(y)
    model.leader.minimize(y)
    totals = np.zeros(1)
    for weight in weights:
        totals = np.append(totals, totals + weight)
    assert Diagram(valuer_of(model)).count_assignments() == pytest.approx((totals <= 9).sum(), rel=0.1)


def by_local_search(model):
    """The best value, and the work up to it."""
    valuer = valuer_of(model)
    search = LocalSearch(valuer)
    noted = []
    search.note = lambda x, value: noted.append((round(value, 9), valuer.work))
    start = np.zeros(valuer.form.n)
    finish(
        search.steps(
            SimpleNamespace(settings=SimpleNamespace(seed=0), has_verified_point=False, start=[start], whole=np.round)
        )
    )
    return min(noted)


def test_the_local_search_finds_the_best_schedule():
    model = expansions(6, seed=0)
    assert by_local_search(model)[0] == pytest.approx(finish(Diagram(valuer_of(model)).cheapest()).value)


def test_the_local_search_crosses_a_wide_range_in_few_steps():
    model = Model("wide")
    x = model.leader.variable("x", lower=0, upper=10**6, integer=True)
    y = model.follower.variable("y", lower=0, upper=654_321)
    model.follower.subject_to(y <= x)
    model.follower.maximize(y)
    model.leader.minimize(x - 2 * y)
    value, work = by_local_search(model)
    assert value == pytest.approx(-654_321, abs=1e-3)
    assert work < 100


def expansions(periods, seed):
    """Two plants grow step by step. The decisions come in no order, and each row has a scale and a sign of its own."""
    random = np.random.default_rng(seed)
    model = Model("expansions")
    x = model.leader.variable("x", size=2 * periods, binary=True)
    built = ca.reshape(x[random.permutation(2 * periods).tolist()], 2, periods)
    cost = 0
    profit = -ca.dot(ca.DM(random.uniform(1, 4, 2 * periods)), x)
    for period in range(periods):
        y = model.follower.variable(f"y{period}", size=3, lower=0)
        scale = random.uniform(0.1, 10)
        model.follower.subject_to(-scale * y[:2] >= -scale * 0.7 * ca.sum2(built[:, : period + 1]))
        model.follower.subject_to(ca.sum1(y) == 1 + period / 2)
        cost += ca.dot(ca.DM([1, 2, 3]), y)
        profit += y[0] + 2 * y[1]
    model.follower.minimize(cost)
    model.leader.maximize(profit)
    model.leader.subject_to(ca.sum1(x) <= periods - 1)
    return model


@pytest.mark.parametrize("seed", range(3))
def test_schedules_that_build_the_same_capacity_are_one_state(seed):
    valuer = valuer_of(expansions(5, seed))
    diagram = Diagram(valuer)
    cheapest = finish(diagram.cheapest())
    assert cheapest.value == pytest.approx(min(valuer.appraise(x).value for x in assignments(valuer)))
    assert cheapest.value == pytest.approx(valuer.appraise(cheapest.x).value)
    assert diagram.count_solves(math.inf) == 4 + 9 + 13 + 15 + 15  # the pairs of counts with a sum of at most 4


def test_a_continuous_decision_is_not_valued():
    model = Model("mixed")
    x = model.leader.variable("x", binary=True)
    level = model.leader.variable("level", lower=0, upper=1)
    y = model.follower.variable("y", lower=0)
    model.follower.subject_to(y <= x)
    model.follower.maximize(y)
    model.leader.minimize(level - y)
    assert not can_be_valued(as_parametric(Structure(load(model)).statement))


@pytest.mark.parametrize("pessimistic", [False, True])
@pytest.mark.parametrize("kind", ["products", "row on prices", "count", "curved"])
def test_the_enumeration_alone_proves_a_solve(kind, pessimistic):
    model = model_of(seeded(kind, 2))
    valuer = valuer_of(model, pessimistic)
    least = min(valuer.appraise(x).value for x in assignments(valuer))
    result = solve(model, pessimistic=pessimistic, skip=["given start", "local search", "integer search", "proof"])
    assert result.success and result.proved and result.stage == "enumeration"
    assert result.objective == pytest.approx(least, abs=1e-6)
