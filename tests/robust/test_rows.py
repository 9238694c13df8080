"""The worst case of requirements without recourse, against closed forms, dense grids and enumeration."""

import itertools

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

from sensbilevel import Model
from sensbilevel.robust.rows import RowAdversary
from sensbilevel.robust.rows.branching import BranchAndBound, Budget
from sensbilevel.robust.rows.climbing import Climber
from sensbilevel.robust.rows.enclosures import Enclosure
from sensbilevel.robust.rows.row import Row
from sensbilevel.robust.rows.spatial import by_scip
from sensbilevel.robust.sets import CaseSet

TOLERANCE = 1e-6
UNIT = {"lower": 0, "upper": 1}
SLOPES = np.random.default_rng(0).normal(size=60)
MATRIX = np.random.default_rng(1).normal(size=(8, 8))


@pytest.fixture(autouse=True)
def _quiet_floats():
    """A solve runs in this state."""
    with np.errstate(all="ignore"):
        yield


def constraint(row, rows=lambda u: [], symbol=ca.SX, **variable):
    """row(u) <= level for all u that meet rows(u). The level is the design."""
    model = Model("Rows", symbol=symbol)
    level = model.leader.variable("level")
    model.leader.minimize(level)
    cases = model.for_all("cases")
    u = cases.variable("u", **variable)
    for one in rows(u):
        cases.subject_to(one)
    cases.require(row(u) <= level, name="row")
    return model.build()._robust[0]


def judged(row, level, prove=False, **given):
    return RowAdversary(constraint(row, **given)).judge(np.array([float(level)]), TOLERANCE, prove)


def bump(u, centre, width):
    return ca.exp(-ca.sumsqr((u - ca.DM(centre)) / width))


def dot(u):
    return ca.dot(ca.DM(SLOPES[: u.numel()]), u)


def ball(u):
    return [ca.sumsqr(u) <= 1]


KNOWN_MAXIMA = {
    "box": (dot, np.abs(SLOPES).sum(), dict(size=60, lower=-1, upper=1)),
    "budget": (
        dot,
        np.sort(np.abs(SLOPES))[-3:].sum(),
        dict(size=60, lower=-1, upper=1, rows=lambda u: [ca.norm_1(u) <= 3]),
    ),
    "binaries": (dot, np.sort(SLOPES)[-5:].sum(), dict(size=60, binary=True, rows=lambda u: [ca.sum1(u) <= 5])),
    "ellipsoid": (dot, np.linalg.norm(SLOPES), dict(size=60, rows=lambda u: [ca.norm_2(u) <= 1])),
    "concave": (lambda u: -ca.sumsqr(u - SLOPES), -((np.linalg.norm(SLOPES) - 1) ** 2), dict(size=60, rows=ball)),
    "convex": (
        lambda u: ca.sumsqr(ca.DM(MATRIX) @ u),
        max(np.square(MATRIX @ u).sum() for u in itertools.product([0, 1], repeat=8)),
        dict(size=8, **UNIT),
    ),
    "indefinite": (
        lambda u: ca.bilin(ca.DM(MATRIX), u, u),
        np.linalg.eigvalsh(MATRIX + MATRIX.T)[-1] / 2,
        dict(size=8, rows=ball),
    ),
    "product on a ball": (lambda u: u[0] * u[1] * u[2], 3**-1.5, dict(size=3, rows=ball)),
    "narrow": (lambda u: bump(u, [0.3217], 1e-7), 1, UNIT),
    "narrow in 3": (lambda u: bump(u, [0.3, 0.61, 0.77], 1e-5), 1, dict(size=3, **UNIT)),
    "narrow in 6": (lambda u: bump(u, np.linspace(0.13, 0.9, 6), 1e-4), 1, dict(size=6, **UNIT)),
    "narrow in small units": (lambda u: bump(u, [3.217e-7], 1e-11), 1, dict(lower=0, upper=1e-6)),
    "narrow in a loose box": (lambda u: bump(u, [0.3, 7], 0.01), 1, dict(size=2, lower=-1e9, upper=1e9)),
    "narrow and far out": (lambda u: bump(u, [12345], 1), 1, {}),
    "narrow on a circle": (lambda u: bump(u, [0.6, -0.8], 1e-4), 1, dict(size=2, rows=lambda u: [ca.sumsqr(u) == 1])),
    "narrow among integers": (lambda u: bump(u, [123456], 0.5), 1, dict(integer=True, lower=0, upper=1e7)),
    "tent": (lambda u: ca.fmax(0.1 * u[0], 1 - 1e4 * ca.norm_1(u - 0.3217)), 1, dict(size=2, **UNIT)),
    "step": (lambda u: ca.if_else(ca.logic_and(u > 0.4, u <= 0.4001), 1 + u, u), 1.4001, UNIT),
    "island": (
        lambda u: u,
        0.71 + 1e-5,
        dict(rows=lambda u: [bump(u, [0.71], 1e-5) + bump(u, [0.2], 0.05) >= np.exp(-1)], **UNIT),
    ),
    "open": (lambda u: u * ca.exp(-u), np.exp(-1), dict(lower=0)),
}


@pytest.mark.parametrize("name", KNOWN_MAXIMA)
def test_the_maximum_is_found_exactly_and_proved(name):
    row, best, given = KNOWN_MAXIMA[name]
    adversary = RowAdversary(constraint(row, **given))
    verdict = adversary.judge(np.array([best]), TOLERANCE, False)
    assert verdict.is_proof
    assert verdict.cases[0].excess == pytest.approx(0, abs=1e-9)
    assert adversary.assess(np.array([best]), verdict.cases[0].values) is not None
    below = adversary.judge(np.array([best - 2e-5 * max(1, abs(best))]), TOLERANCE, False)
    assert below.cases[0].excess > TOLERANCE and not below.is_proof


def test_many_affine_rows_over_a_polytope_match_highs():
    generator = np.random.default_rng(2)
    A = generator.normal(size=(6, 5))
    C = generator.normal(size=(40, 5))
    robust = constraint(lambda u: ca.DM(C) @ u, lambda u: [ca.DM(A) @ u <= 1], size=5, lower=-1, upper=1)
    cases = RowAdversary(robust).search(np.array([0.0]), [])
    expected = [-linprog(-c, A, np.ones(6), bounds=(-1, 1)).fun for c in C]
    assert [C[case.row] @ case.values for case in sorted(cases, key=lambda case: case.row)] == pytest.approx(expected)


def test_a_search_returns_each_peak_once_and_keeps_a_known_narrow_one():
    adversary = RowAdversary(constraint(lambda u: ca.sin(6 * np.pi * u) + 5 * bump(u, [0.5503], 1e-6), **UNIT))
    level = np.array([0.5])
    failing = [case.values[0] for case in adversary.search(level, []) if case.excess > 0]
    assert sorted(failing) == pytest.approx([1 / 12, 5 / 12, 9 / 12], abs=1e-9)
    known = adversary.judge(level, TOLERANCE, False).cases[:1]
    assert adversary.search(level, known)[0].values[0] == pytest.approx(0.5503, abs=1e-8)


def test_a_fit_is_proved_although_its_terms_cancel():
    """The Chebyshev polynomial of degree 10 on [0, 1] has coefficients of 6e6, and values of at most 1."""
    coefficients = np.polynomial.Chebyshev.basis(10, [0, 1]).convert(kind=np.polynomial.Polynomial).coef

    def row(u):
        return sum(coefficient * u**power for power, coefficient in enumerate(coefficients))

    assert judged(row, 1, **UNIT).is_proof
    assert judged(row, 1 - 1e-4, **UNIT).cases[0].excess > TOLERANCE


def test_a_separable_row_with_many_peaks_is_not_missed():
    generator = np.random.default_rng(3)
    waves = generator.uniform(10, 30, 20)
    grid = np.linspace(0, 1, 20_001)[:, None]
    best = (np.sin(waves * grid) * (1 + grid)).max(axis=0).sum()
    verdict = judged(lambda u: ca.sum1(ca.sin(waves * u) * (1 + u)), best - 1e-3, size=20, **UNIT)
    assert verdict.cases[0].excess > TOLERANCE


def test_scip_bounds_a_row_and_finds_a_higher_peak():
    """The row has a lower peak at 1 / 12, and its maximum is within 0.01 of 1.75."""
    cases = CaseSet(constraint(lambda u: ca.sin(6 * np.pi * u) + u, **UNIT))

    def from_the_first_peak(level):
        design = np.array([level])
        climber = Climber(Row(cases.description, 0, False), cases.at(design), design)
        return by_scip(climber, climber.peaks(climber.start_near(np.array([1 / 12]))), 1e-5, 200)

    assert from_the_first_peak(1.76).bound <= 1e-5
    failing = from_the_first_peak(1.74)
    assert failing.bound == np.inf and failing.peaks[0].point[0] == pytest.approx(0.75, abs=0.01)


def test_a_row_fails_where_it_is_undefined():
    assert judged(lambda u: ca.sqrt((u - 0.3217) ** 2 - 1e-14), 5, **UNIT).cases[0].excess == np.inf
    assert judged(lambda u: ca.log(u - 1e-9), 5, **UNIT).cases[0].excess == np.inf


def test_a_domain_may_end_where_the_set_does():
    assert judged(lambda u: ca.sqrt(1 - ca.sumsqr(u)) + u[0], 2, size=2, rows=ball).cases[0].excess < 0


@pytest.mark.parametrize("row", [lambda u: 1e-6 * u[0] + u[1], lambda u: ca.log(1 + u[0] ** 2)])
def test_a_row_without_a_maximum_gets_a_case_that_fails(row):
    assert judged(row, 20, size=2, rows=lambda u: [u[1] <= 1]).cases[0].excess > TOLERANCE


def test_an_empty_set_requires_nothing():
    verdict = judged(lambda u: u[0], -5, size=2, rows=lambda u: [*ball(u), u[0] * u[1] >= 0.6])
    assert verdict.is_proof and not verdict.cases


def test_a_table_gives_evidence_and_names_the_obstacle():
    table = ca.interpolant("table", "linear", [[0, 0.3, 0.3001, 0.3002, 1]], [0, 0.1, 1, 0.1, 0.5])
    verdict = judged(table, 1, symbol=ca.MX, **UNIT)
    assert not verdict.is_proof and "a call" in verdict.obstacle
    assert verdict.cases[0].values[0] == pytest.approx(0.3001, abs=1e-10)


def test_a_set_in_which_nothing_is_found_is_undecided():
    table = ca.interpolant("table", "linear", [[0, 1]], [1, 2])
    verdict = judged(lambda u: u, 0, symbol=ca.MX, rows=lambda u: [table(u) <= 0], **UNIT)
    assert not verdict.is_decided and not verdict.is_proof


def random_expression(generator, u, depth):
    if not depth:
        return generator.normal() * 2 * u[int(generator.integers(2))] + generator.normal()
    a = random_expression(generator, u, depth - 1)
    b = random_expression(generator, u, depth - 1)
    choices = [
        a + b,
        a * b,
        a / b,
        ca.sin(a),
        ca.sqrt(a + 2),
        ca.log(a + 2),
        ca.fabs(a) ** 0.7,
        ca.floor(a),
        ca.fmax(a, b),
    ]
    choices += [ca.if_else(a > b, ca.sqrt(a + 1), b), ca.exp(-a * a), ca.tanh(a) - b**3]
    return choices[generator.integers(len(choices))]


@pytest.mark.parametrize("seed", range(60))
def test_no_member_of_a_box_exceeds_its_enclosure(seed):
    generator = np.random.default_rng(seed)
    robust = constraint(
        lambda u: random_expression(generator, u, 3),
        lambda u: [random_expression(generator, u, 2) + 0.1 * u[0] * u[1] <= 0.5],
        size=2,
        lower=-1,
        upper=1,
    )
    description = CaseSet(robust).description
    row = Row(description, 0, False)
    design = np.zeros(1)
    lower = generator.uniform(-1, 0.7, (200, 2))
    upper = lower + 0.3 * generator.random((200, 2)) ** 2
    found = Enclosure.of(row)(design, lower, upper, (lower + upper) / 2, np.zeros(1))

    points = (lower + generator.random((40, 200, 2)) * (upper - lower)).reshape(-1, 2)
    is_member = (description.values(design, points) <= 0).reshape(40, 200)
    values = row.batched(design, points).reshape(40, 200)
    assert not (is_member & (values > found.bound + 1e-9 * (1 + np.abs(values)))).any()
    assert found.is_doubtful[(is_member & np.isnan(values)).any(axis=0)].all()


def test_a_row_that_jumps_at_a_bound_is_seen_there_without_samples():
    cases = CaseSet(constraint(lambda u: ca.floor(u), lambda u: [ca.log(3.9376 - u) <= 1.4], lower=-1, upper=1))
    design = np.array([0.5])
    climber = Climber(Row(cases.description, 0, False), cases.at(design), design)
    found = BranchAndBound(Enclosure.of(climber.row), climber, [], lambda peak: TOLERANCE).run(Budget(1e7, 1e7))
    assert found.peaks[0].point[0] == 1 and found.bound >= 0.5


def test_kinks_in_both_the_row_and_the_set_are_climbed_exactly():
    weights = np.arange(30)
    given = dict(size=30, lower=-1, upper=1, rows=lambda u: [ca.norm_1(u) <= 3])
    (worst, *_) = RowAdversary(constraint(lambda u: ca.norm_1(weights * u), **given)).search(np.zeros(1), [])
    assert np.abs(worst.values) == pytest.approx(1.0 * (weights >= 27), abs=1e-12)


def test_the_rounding_of_huge_terms_in_one_case_excuses_no_peak_in_another():
    """The terms are 1e12 at u = 1, where the row binds. It fails by 0.99 near u = 0, where they are of order one."""
    model = Model("Huge")
    x = model.leader.variable("x")
    model.leader.minimize(x)
    cases = model.for_all("cases")
    u = cases.variable("u", **UNIT)
    cases.require(1e12 * x * u**8 + (u - 1) / 100 + bump(u, 0.012345, 1e-6) <= 1e12 * u**8)
    assert not RowAdversary(model.build()._robust[0]).judge(np.ones(1), TOLERANCE, False).is_proof
