"""Each family of cuts keeps every bilevel-feasible point of problems that are enumerated in exact fractions."""

import math
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from itertools import product

import casadi as ca
import combined
import enumerable
import numpy as np
import pytest
from small_problems import problem

from sensbilevel import Model
from sensbilevel.analysis.structure import Structure
from sensbilevel.certify.statement import statement_of
from sensbilevel.follower.workspace import workspace
from sensbilevel.prove.algebraic import Tapes
from sensbilevel.prove.linear.cases import Cases
from sensbilevel.prove.linear.follower import LinearFollower
from sensbilevel.prove.linear.improving import FeasibilityTest
from sensbilevel.prove.linear.problem import as_linear
from sensbilevel.prove.margins import is_sharp, next_multiple, sliver_width
from sensbilevel.prove.relaxation import Relaxation
from sensbilevel.runtime.threads import numerics
from sensbilevel.solvers.scip import optimise
from sensbilevel.solvers.spatial.polynomials import SumRow
from sensbilevel.stages.proof.separation import IntegerSeparator, PessimistsSeparator, Separator


@pytest.fixture(autouse=True)
def _as_in_a_solve():
    with numerics():
        yield


def points_of(plant, wording):
    """The bilevel-feasible points, and the vertices that only meet the follower's rows, in the model's units."""
    size_unit, *units = combined.units_of(plant, wording)
    found = [], []
    for x in plant.designs():
        replies = plant.replies(x)
        for y in sorted(plant.corners(plant.rows(x))):
            found[y not in replies].append(np.array([*x, *y], float) * [size_unit, 1, *units])
    return found


def is_kept(cases, v):
    """Whether v is in one of the children that these cases make."""
    for case in cases:
        slack = 1e-9 * (1 + np.abs(case.weights) @ np.abs(v[case.places]))
        if case.violation(v) <= slack:
            return True
        if case.weights @ v[case.places] > case.otherwise + slack:
            return False
    return False


def check_cases(built, feasible, others, pessimistic, seen):
    """State the cases against each other point, in the whole box and with each linking integer fixed in turn."""
    linear = as_linear(workspace(built).scaled)
    follower = LinearFollower(linear)
    test = FeasibilityTest(linear, follower, pessimistic)
    cases = Cases(linear, follower)
    feasible = np.array(feasible).reshape(-1, len(linear.units)) / linear.units
    for v in (point / linear.units for point in others):
        improving = test.improving_solution(v)
        if improving is None:
            continue
        for fixed in (None, *np.flatnonzero(linear.program.integer[linear.linking])[:2]):
            box = linear.program.limits.at(linear.linking)
            if fixed is not None:
                box.lower[fixed] = box.upper[fixed] = improving.x[fixed]
            stated, everywhere, _ = cases.against(improving, box)
            linked = feasible[:, linear.linking]
            inside = feasible[everywhere | ((linked >= box.lower - 1e-9) & (linked <= box.upper + 1e-9)).all(axis=1)]
            assert [point * linear.units for point in inside if not is_kept(stated, point)] == []
            seen["removes the point"] += not is_kept(stated, v)
            seen["holds everywhere"] += everywhere
            seen["of a block"] += improving.block is not None
            seen["of a tie"] += improving.target is not None
            seen["with a sliver"] += any(case.sliver for case in stated)


@pytest.mark.parametrize("pessimistic", [False, True])
@pytest.mark.parametrize("whole_size", [False, True])
def test_the_cases_of_the_branching(whole_size, pessimistic):
    seen = Counter()
    for seed in range(16):
        plant = replace(combined.draw(seed), whole_size=whole_size, pessimistic=pessimistic, price_weight=0)
        wording = combined.reword(seed)
        feasible, others = points_of(plant, wording)
        check_cases(
            combined.build(plant, wording).build(), feasible, others[:: 1 + len(others) // 12], pessimistic, seen
        )
    assert seen["removes the point"] > 150
    assert bool(seen["of a tie"]) == pessimistic and bool(seen["with a sliver"]) != whole_size


@pytest.mark.parametrize(("knapsacks", "fewest"), [(1, 0), (2, 0), (1, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_interdiction_cuts_and_cuts_of_one_block(seed, knapsacks, fewest):
    """A follower that must pack an item, even at a loss, cannot simply do without one. That just misses the cut."""
    profits, weights = np.random.default_rng(seed).integers(1, 9, (2, 4))
    profits -= 5 * fewest
    rows = np.kron(np.eye(knapsacks), np.ones(4 // knapsacks)) * weights
    rooms = np.maximum(rows.sum(axis=1) // 2, rows.max(axis=1))
    model = Model()
    x, y = model.leader.variable("x", size=4, binary=True), model.follower.variable("y", size=4, binary=True)
    model.leader.minimize(ca.dot(profits, y))
    model.follower.maximize(ca.dot(profits, y))
    model.follower.subject_to(ca.DM(rows) @ y <= rooms, y <= 1 - x)
    model.follower.subject_to([ca.sum1(y) >= fewest] if fewest else [])
    every, found, seen = enumerable.grid(4, 1), ([], []), Counter()
    for taken in every:
        packings = every[(every @ rows.T <= rooms).all(axis=1) & (every @ taken == 0)]
        packings = packings[packings.sum(axis=1) >= fewest]
        for packing in packings:
            found[int(packing @ profits < (packings @ profits).max())].append(np.append(taken, packing))
    check_cases(model.build(), *found, False, seen)
    assert seen["removes the point"] == 3 * len(found[1]) and bool(seen["of a block"]) == (knapsacks > 1)
    assert fewest or seen["holds everywhere"] > 10


def admits(built, rules, point, high_point, for_a_search=False):
    """Whether SCIP finds the relaxation feasible with (x, y) held at this point."""
    size = len(point)
    units = workspace(built).scaled.units.entries[:size]
    relaxation = Relaxation(Tapes(built), units, math.inf, rules, high_point, for_a_search)
    relaxation._rows += [SumRow(a, value, value) for a, value in zip(relaxation.point, point.tolist())]
    model = relaxation.model(1.0, 1.0)
    return optimise(model.scip).ending != "infeasible"


def rules_against(built, points, pessimistic=False):
    kind = Separator
    if built.y_integer.any():
        kind = PessimistsSeparator if pessimistic else IntegerSeparator
    separator = kind(Structure(built))
    for point in points:
        separator.cut_off(point)
    return separator.rules


@pytest.mark.parametrize("pessimistic", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_the_strict_cuts_against_an_integer_follower(seed, pessimistic):
    whole = True, seed % 2 == 0, False
    plant = replace(combined.draw(seed), whole=whole, price_weight=0, coupling=None, pessimistic=pessimistic)
    plant = replace(plant, costs=(2, 3, 5), whole_size=seed < 4)
    built = combined.build(plant, combined.Wording()).build()
    feasible, others = points_of(plant, combined.Wording())
    others = others[:: 1 + len(others) // 5]
    rules = rules_against(built, others, pessimistic)
    assert all(admits(built, rules, point, high_point=True) for point in feasible[:: 1 + len(feasible) // 12])
    assert pessimistic or not any(admits(built, rules, point, high_point=True, for_a_search=True) for point in others)


@pytest.mark.parametrize("seed", range(6))
def test_the_optimality_conditions_and_the_cuts_of_a_continuous_follower(seed):
    plant = replace(combined.draw(seed), whole=(False,) * 3, price_weight=0, pessimistic=False, coupling=None)
    wording = combined.reword(seed)
    built = combined.build(plant, wording).build()
    feasible, others = points_of(plant, wording)
    rules = rules_against(built, others[:: 1 + len(others) // 4])
    assert rules and all(
        admits(built, rules, point, high_point=False) for point in feasible[:: 1 + len(feasible) // 10]
    )


@pytest.mark.parametrize("high_point", [False, True])
def test_the_cuts_of_a_nonconvex_follower(high_point):
    """Its replies are among the roots of a cubic and the ends of an interval that moves with x."""
    built = problem(
        F=lambda x, y: x + y,
        f=lambda x, y: y**4 / 4 - y**2 / 2 + x * y / 4,
        g=lambda x, y: y - 1 - x / 2,
        x_bounds=(-1, 1),
        y_bounds=(-2, 2),
    )

    def stationary(x):
        ys = [y for y in (-2, 1 + x / 2, *np.roots([1, 0, -1, x / 4]).real) if y <= 1 + x / 2]
        return [np.array([x, y]) for y in sorted(ys, key=lambda y: y**4 / 4 - y**2 / 2 + x * y / 4)]

    second_best = [stationary(x)[1] for x in (-0.9, -0.3, 0.4, 0.8)]
    rules = rules_against(built, second_best)
    assert all(admits(built, rules, stationary(x)[0], high_point) for x in np.linspace(-1, 1, 15))
    assert not any(admits(built, rules, point, high_point) for point in second_best)


@pytest.mark.parametrize("weights", [(1, 1e7), (0.1, 0.25), (3, -4.5), (1e-3, 7e-3, 1e4), (1 / 3, 0.5)])
def test_no_whole_point_lies_between_a_limit_and_the_next_multiple(weights):
    exact = [Fraction(weight).limit_denominator(10_000) for weight in weights]
    sums = sorted({combined.dot(exact, v) for v in product(range(-7, 8), repeat=len(weights))})
    middle = sums.index(0)
    for here, following in zip(sums[middle - 3 : middle + 3], sums[middle - 2 :]):
        for limit in (here, (here + following) / 2):
            assert next_multiple(float(limit), weights) == pytest.approx(float(following), rel=1e-12, abs=1e-15)


def test_weights_without_a_common_divisor_have_no_next_multiple():
    assert next_multiple(0.0, [1.0, math.sqrt(2)]) is None and next_multiple(0.0, [1e7, 1e7 + 1]) is None


def test_a_sliver_beside_a_big_m_is_not_sharp():
    assert is_sharp(sliver_width(7.0, [1.0, 3.0]), [1.0, 3.0]) and not is_sharp(sliver_width(7.0, [1.0, 1e6]), [1.0])


def test_a_loose_bound_or_a_big_m_sets_no_unit():
    model = Model()
    x, on = model.leader.variable("x", lower=0, upper=4, integer=True), model.leader.variable("on", binary=True)
    y, slack = model.follower.variable("y", lower=0, upper=1e6), model.follower.variable("slack", lower=0)
    model.follower.subject_to(y <= x, y + slack + 1e7 * on >= 3)
    model.follower.minimize(y + 1e5 * slack)
    model.leader.minimize(x + on + slack)
    built = model.build()
    assert as_linear(workspace(built).scaled).units.max() <= 4 and statement_of(built).widths[2] == 1e6
