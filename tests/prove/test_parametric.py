"""The single-level program of a parametric follower, against enumeration on seeded problems."""

import itertools
import math

import casadi as ca
import daqp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from sensbilevel import Model, solve
from sensbilevel.analysis.structure import Structure
from sensbilevel.model.prices import carrying_prices
from sensbilevel.prove.parametric.conditional import ALWAYS
from sensbilevel.prove.parametric.duality import SingleLevel
from sensbilevel.prove.parametric.form import as_parametric
from sensbilevel.prove.parametric.switches import switched_rows
from sensbilevel.prove.parametric.unimodular import is_totally_unimodular, multiplier_bounds, relaxation_is_exact

DUAL_ALONE = ["local search", "enumeration", "restricted MILP", "integer search"]
ROW_KINDS = ("limit", "big M", "product", "sum", "cost", "equality", "digits")
LEADERS = ("general", "opposed", "nearly opposed", "aligned", "coupled", "prices", "product", "continuous")


class Seeded:
    """The follower minimises y'Qy / 2 + (c + Cx)'y within a box, subject to (A + sum x_i P_i) y + Bx <= b."""

    def __init__(self, seed, kind, leader, curved=False):
        random = np.random.default_rng(seed)
        self.random = random
        self.leader = leader
        n, m, k = 4, 5, 4
        self.lowest, self.highest = np.zeros(n), np.ones(n)
        self.lower, self.upper = -1.0 * random.integers(0, 3, m), 1.0 * random.integers(2, 6, m)
        self.A = random.integers(-3, 5, (k, m)) * (random.random((k, m)) < 0.7) * 1.0
        self.A[:, 0] += ~self.A.any(axis=1)
        self.b = random.uniform(-1, 6, k)
        self.B, self.P, self.C = np.zeros((k, n)), np.zeros((n, k, m)), np.zeros((m, n))
        self.c = random.integers(-5, 4, m) * 1.0
        self.Q = np.diag(random.uniform(0.5, 2, m)) * curved
        self.is_equality = (np.arange(k) == 0) & (kind == "equality")
        if kind in ("limit", "equality"):
            self.B = np.diag(random.uniform(-4, 4, n))
        if kind == "big M":  # Some are too small to switch their rows off.
            self.B = -np.diag(random.choice([3.0, 30.0, 1e3, 1e6], n))
        if kind in ("product", "digits"):
            weights = random.normal(0, 2, 6)
            self.P[random.integers(0, n, 6), random.integers(0, k, 6), random.integers(0, m, 6)] = weights
        if kind in ("sum", "digits"):
            self.B = random.integers(-2, 3, (k, n)) * 1.0
        if kind == "digits":
            self.lowest[0], self.highest[0] = -1, 3
            self.highest[1] = 0
        if kind == "cost":
            self.C[:n] = np.diag(random.uniform(-6, 6, n))
        self.own = random.uniform(-1, 1, n)
        self.d = random.integers(-4, 5, m) * 1.0
        self.in_x = np.zeros((m, n))
        if leader == "product":
            self.in_x = random.integers(-2, 3, (m, n)) * 1.0
        self.multiple = {"opposed": -3.0, "nearly opposed": -3.0, "aligned": 2.0, "coupled": -3.0}.get(leader, 0.0)
        if self.multiple:
            self.d *= 0.3 * (leader == "nearly opposed")

    def model(self):
        """Rows are shuffled, and scaled by up to a hundred either way."""
        random = self.random
        model = Model("seeded")
        x = model.leader.variable("x", size=4, lower=self.lowest, upper=self.highest, integer=True)
        y = model.follower.variable("y", size=5, lower=self.lower, upper=self.upper)
        rows = ca.DM(self.A) @ y + ca.DM(self.B) @ x - self.b + sum(x[i] * (ca.DM(self.P[i]) @ y) for i in range(4))
        f = ca.dot(y, ca.DM(self.Q) @ y) / 2 + ca.dot(self.c + ca.DM(self.C) @ x, y)
        F = ca.dot(ca.DM(self.own), x) + ca.dot(self.d + ca.DM(self.in_x) @ x, y) + self.multiple * f
        for row in random.permutation(4):
            scale = 10 ** random.uniform(-2, 2)
            stated = scale * rows[row] == 0 if self.is_equality[row] else scale * rows[row] <= 0
            constraint = model.follower.subject_to(stated)
            if self.leader == "prices" and row == 1:
                F += 2 * scale * constraint.shadow_price
        if self.leader == "coupled":
            model.leader.subject_to(y[0] + y[1] <= 2 + x[0])
        if self.leader == "continuous":
            excess = model.leader.variable("excess", lower=0)
            model.leader.subject_to(excess >= y[0] - 1)
            F += 2 * excess
        model.leader.subject_to(ca.sum1(x) <= 3)
        model.follower.minimize(f)
        model.leader.minimize(F)
        return model

    def optimum(self):
        box = (range(int(low), int(high) + 1) for low, high in zip(self.lowest, self.highest))
        return min(self.value(np.array(x, float)) for x in itertools.product(*box) if sum(x) <= 3)

    def reply(self, x, shift=0.0):
        """Return an optimal y and its value, or None."""
        A = self.A + np.tensordot(x, self.P, 1)
        b = self.b - self.B @ x + shift * (np.arange(4) == 1)
        cost = self.c + self.C @ x
        low = np.where(self.is_equality, b, -np.inf)
        found = milp(cost, constraints=LinearConstraint(A, low, b), bounds=Bounds(self.lower, self.upper))
        if not found.success:
            return None
        y = found.x
        if self.Q.any():
            limits = np.append(self.upper, b), np.append(self.lower, np.maximum(low, -1e30))
            y = daqp.solve(self.Q, cost, A, *limits, np.zeros(9, np.intc), primal_tol=1e-10)[0]
        return y, y @ self.Q @ y / 2 + cost @ y, LinearConstraint(A, low, b)

    def value(self, x):
        reply = self.reply(x)
        if reply is None:
            return math.inf
        y, f, rows = reply
        known = self.own @ x + self.multiple * f
        if self.leader == "prices":
            known -= 2 * (self.reply(x, 1e-5)[1] - self.reply(x, -1e-5)[1]) / 2e-5
        # The last variable is the excess.
        constraints = [LinearConstraint(np.c_[rows.A, np.zeros(4)], rows.lb, rows.ub)]
        lower, upper = self.lower, self.upper
        if self.Q.any():
            lower, upper = y, y
            constraints = []
        else:
            constraints.append(LinearConstraint(np.append(self.c + self.C @ x, 0), -np.inf, f + 1e-9))
        if self.leader == "coupled":
            constraints.append(LinearConstraint([1, 1, 0, 0, 0, 0], -np.inf, 2 + x[0]))
        if self.leader == "continuous":
            constraints.append(LinearConstraint([1, 0, 0, 0, 0, -1], -np.inf, 1))
        bounds = Bounds(np.append(lower, 0), np.append(upper, np.inf))
        best = milp(np.append(self.d + self.in_x @ x, 2), constraints=constraints, bounds=bounds)
        return known + best.fun if best.success else math.inf


def form_of(model):
    return as_parametric(Structure(carrying_prices(model.build())).statement)


def check(seeded, skip=DUAL_ALONE):
    optimum = seeded.optimum()
    result = solve(seeded.model(), skip=skip)
    if optimum == math.inf:
        assert result.status == "infeasible"
    else:
        assert result.proved
        assert result.objective == pytest.approx(optimum, rel=2e-4, abs=2e-4)


@pytest.fixture
def no_other_engine(monkeypatch):
    for engine in ("ValueBranching", "PairBranching", "SpatialBranching"):
        monkeypatch.setattr(f"sensbilevel.stages.proof.engines.{engine}.run", lambda *_: iter(()))


@pytest.mark.usefixtures("no_other_engine")
@pytest.mark.parametrize("seed", range(28))
def test_the_dual_proves_the_enumerated_optimum(seed):
    check(Seeded(seed, ROW_KINDS[seed % 7], LEADERS[seed % 8], curved=seed % 3 == 2 and seed % 8 in (0, 1, 3, 5)))


@pytest.mark.usefixtures("no_other_engine")
def test_indicator_rows_are_safe_from_scips_dual_reductions():
    check(Seeded(191, "product", "continuous", curved=True))


def packing(seed, leader, misses):
    """Two rows switch a variable off each. If it `misses`, the first variable makes room for the others."""
    seeded = Seeded(seed, "limit", leader)
    seeded.lower = np.zeros(5)
    seeded.c = -np.abs(seeded.c) - 1
    seeded.A = np.vstack([np.eye(5)[:2], np.abs(seeded.A[2:]) + 1])
    seeded.b = np.append(seeded.upper[:2], [4, 5])
    seeded.B = np.diag([*seeded.upper[:2], 0, 0])
    seeded.own = np.abs(seeded.own)
    if misses:
        seeded.A[2:, 0] = -9
    return seeded


@pytest.mark.usefixtures("no_other_engine")
@pytest.mark.parametrize("misses", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_only_a_packing_bounds_a_multiplier_by_its_cost(seed, misses):
    seeded = packing(seed, LEADERS[seed], misses)
    assert np.isinf(SingleLevel(form_of(seeded.model())).structural_bounds).sum() == misses
    check(seeded)


def line(M, opposed=True):
    """One line of a grid, which the leader may cut."""
    model = Model("line")
    cut = model.leader.variable("cut", binary=True)
    angle = model.follower.variable("angle", lower=-1, upper=1)
    flow = model.follower.variable("flow", lower=-2, upper=2)
    model.follower.subject_to(flow - 3 * angle <= M * cut, 7 * (3 * angle - flow) <= 7 * M * cut)
    model.follower.subject_to(flow <= 2 * (1 - cut), -flow <= 2 * (1 - cut))
    model.follower.maximize(flow)
    model.leader.minimize(flow if opposed else flow + angle)
    return model


@pytest.mark.parametrize(("M", "unswitched"), [(3, 0), (1e7, 0), (2.999, 2)])
def test_a_big_m_goes_only_if_the_bounds_imply_its_row(M, unswitched):
    conditional = switched_rows(form_of(line(M))).conditional
    is_equality = conditional.rows.limits.lower == conditional.rows.limits.upper
    assert sorted(conditional.state[is_equality]) == [0, 1]
    assert (conditional.switch[~is_equality] == ALWAYS).sum() == (~is_equality).sum() == unswitched


def test_opposed_objectives_need_no_primal_rows():
    for opposed in (True, False):
        form = form_of(line(3, opposed))
        program = SingleLevel(form).program(np.full(2, 10.0)).program
        assert (program.A[:, form.n : form.leader.size].nnz == 0) == opposed


def test_a_continuous_parameter_or_a_product_of_two_replies_is_refused():
    for term in ("parameter", "replies", "cubic"):
        model = Model("refused")
        x = model.leader.variable("x", binary=True)
        t = model.leader.variable("t", lower=0, upper=1)
        y = model.follower.variable("y", size=2, lower=0, upper=1)
        model.follower.subject_to(y[0] + {"parameter": t, "replies": y[0] * y[1], "cubic": x * x * y[1]}[term] <= 1)
        model.follower.maximize(y[0])
        model.leader.minimize(x + t + y[0])
        assert form_of(model) is None


def test_no_matrix_passes_for_totally_unimodular_that_is_not():
    random = np.random.default_rng(0)
    passed = 0
    for trial in range(150):
        A = random.choice([0, 1, -1], (4, 5), p=[0.45, 0.55, 0] if trial % 2 else [0.5, 0.25, 0.25])
        if is_totally_unimodular(sp.csr_matrix(A, dtype=float)):
            passed += 1
            for size in (2, 3, 4):
                choices = itertools.product(*(itertools.combinations(range(count), size) for count in A.shape))
                assert np.abs(np.linalg.det([A[np.ix_(*choice)] for choice in choices])).max() < 1.5
    assert 30 < passed < 140


def test_unimodular_bounds_leave_the_optimal_value_of_a_scaled_network():
    random = np.random.default_rng(1)
    for _ in range(10):
        A = np.vstack([np.kron(np.eye(3), np.ones(3)), -np.kron(np.ones(3), np.eye(3)), -np.eye(9)])
        b = np.concatenate([random.uniform(2, 3, 3), -random.uniform(1, 2, 3), np.zeros(9)])
        rows, columns = 10 ** random.uniform(-2, 2, 15), 10 ** random.uniform(-2, 2, 9)
        A, b, c = rows[:, None] * A * columns, rows * b, random.uniform(1, 9, 9) * columns
        bounds = multiplier_bounds(sp.csr_matrix(A), c)
        dual = linprog(b, A_eq=A.T, b_eq=-c, bounds=np.c_[np.zeros(15), bounds])
        assert -dual.fun == pytest.approx(linprog(c, A, b, bounds=(None, None)).fun)
        A[0, 0] *= 1.001
        assert multiplier_bounds(sp.csr_matrix(A), c) is None


def dispatch(seed, change=""):
    """The leader picks the callers, and each of two taxis is matched to one."""
    random = np.random.default_rng(seed)
    cost, gain = random.integers(1, 9, (2, 2, 4))
    model = Model("dispatch")
    calls = model.leader.variable("calls", size=4, binary=True)
    match = model.follower.variable("match", size=(2, 4), binary=True)
    model.follower.subject_to(0.3 * calls >= 0.3 * ca.sum1(match).T, ca.sum2(match) <= 1, ca.sum1(ca.vec(match)) == 2)
    further = {
        "odd cycle": [
            match[0, 0] + match[1, 1] <= 1,
            match[1, 1] + match[0, 1] + match[1, 2] <= 1,
            match[0, 0] + match[1, 2] <= 1,
        ],
        "half": [ca.sum2(match[0, :]) <= 0.5 + calls[0]],
        "weight": [match[0, 0] + 2 * match[0, 1] <= 2],
    }
    if change:
        model.follower.subject_to(*further[change])
    model.follower.minimize(ca.dot(ca.DM(cost), match))
    gain = gain if seed % 2 else cost
    model.leader.maximize(ca.dot(ca.DM(gain), match))
    values = []
    for callers in itertools.combinations(range(4), 2):
        values.append(max((-cost[0, i] - cost[1, j], gain[0, i] + gain[1, j]) for i, j in (callers, callers[::-1]))[1])
    return model, max(values)


@pytest.mark.parametrize("change", ["", "odd cycle", "half", "weight"])
def test_only_an_assignment_has_an_exact_relaxation(change):
    assert relaxation_is_exact(form_of(dispatch(0, change)[0])) == (not change)


@pytest.mark.usefixtures("no_other_engine")
@pytest.mark.parametrize("seed", range(4))
def test_the_dual_proves_an_assignment(seed):
    model, optimum = dispatch(seed)
    result = solve(model, skip=DUAL_ALONE)
    assert result.proved
    assert result.objective == pytest.approx(optimum)


def test_a_guessed_bound_gives_points_and_no_bound():
    """Each stage of the cascade multiplies the dual by ten, so that closing it has a multiplier of a million."""
    model = Model("cascade")
    close = model.leader.variable("close", size=2, binary=True)
    y = model.follower.variable("y", size=8, lower=0)
    model.follower.subject_to(y[0] <= 1e-6 * (1 - close[0]), y[1:7] <= 10 * y[:6], y[7] <= 1 - close[1])
    model.follower.subject_to(ca.sum1(y) <= 5)
    model.follower.maximize(y[6] + 0.5 * y[7])
    model.leader.subject_to(ca.sum1(close) <= 1)
    model.leader.minimize(y[6] + 0.5 * y[7])
    restricted = solve(model, skip=["local search", "enumeration", "integer search", "proof"])
    assert restricted.stage == "restricted MILP"
    assert restricted.bound == -math.inf
    assert solve(model, skip=DUAL_ALONE).objective == pytest.approx(0.5)
