"""Each stage by itself in the loop, against closed forms."""

import math
from functools import partial

import casadi as ca
import middle_sizes
import numpy as np
import pytest
from pools import planner, point, pool_after, settings, yielding
from small_problems import problem

from sensbilevel import load
from sensbilevel.analysis.structure import Structure
from sensbilevel.loop.attitudes import PESSIMIST
from sensbilevel.loop.findings import EndOfRun
from sensbilevel.loop.plans import Step
from sensbilevel.loop.points import PassedPoint, Start
from sensbilevel.methods.base import Outcome
from sensbilevel.stages.integer.assignments import Assignments
from sensbilevel.stages.integer.rounding import with_whole_numbers
from sensbilevel.stages.integer.scoring import ContinuousSolves, by_the_reply
from sensbilevel.stages.integer.search import IntegerSearch
from sensbilevel.stages.pessimistic.trials import Trials
from sensbilevel.stages.polish import polish
from sensbilevel.stages.proof.tracks import Track, turns
from sensbilevel.stages.searches import again, direct, pieces, relaxations, seen
from sensbilevel.stages.searches.pairs import PairSearches
from sensbilevel.stages.searches.rays import along_a_ray
from sensbilevel.stages.starts.basins import Basins
from sensbilevel.stages.starts.stage import PolishedStarts, Starts
from sensbilevel.status import Status

CLARK = "ClarkWesterberg1990"  # Its local optima are 5 at (1, 3), 9 at (3, 5) and 9.8 at (4.4, 4.8).


def alm_starts():
    return Starts(settings().method, settings().options)


def one_run_planner(structure, chosen):
    return planner(alm_starts())(structure, chosen)


@pytest.mark.parametrize(("rough", "exact"), [((1.3, 3.4), (1, 3)), ((5, 4.6), (4.4, 4.8))])
def test_the_polish_reaches_the_minimum_of_the_piece(rough, exact):
    (polished,) = polish(pool_after(CLARK), point(*rough))
    assert np.append(polished.x, polished.y) == pytest.approx(exact, abs=1e-10)


def test_the_polish_leaves_a_well_that_is_not_the_deepest():
    """The follower is in the well near -1 for x > 0, which the leader dislikes. At x = 0 the two wells tie."""
    wells = problem(F=lambda x, y: (x - 1) ** 2 - 5 * y, f=lambda x, y: (y**2 - 1) ** 2 + x * y, x_bounds=(-2, 2))
    polished = next(polish(pool_after(wells), point(0.5, 0.9)))
    assert np.append(polished.x, polished.y) == pytest.approx([0, 1], abs=1e-6)


def test_a_later_start_stops_in_the_basin_of_an_earlier_one():
    pool = pool_after(CLARK, alm_starts(), multistart=20)
    assert [one.certificate.objective for one in pool.ranked] == pytest.approx([5, 9, 9.8])
    assert sum(start.joined for start in pool.starts) >= 15


def test_a_run_may_stop_early_only_on_its_way_down_to_a_basin():
    basins = Basins(Structure(load(CLARK)))

    def mark(x, y):
        return basins.mark(np.array([x]), np.array([y]))[0]

    basins.add(mark(3.0, 5.0), "nine")
    assert basins.find(mark(3.0, 5.0)) == 0 and basins.find(mark(3.1, 5.0)) is None
    assert basins.find(mark(3.1, 5.0), origin=mark(4.0, 5.0)) == 0
    assert basins.find(mark(3.0, 4.9), origin=mark(3.0, 4.0)) is None  # F is lower there.


def test_a_perturbation_leaves_a_saddle():
    saddle = problem(2, F=lambda x, y: (y - 1) ** 2, f=lambda x, y: (y - x[0] * x[1]) ** 2, x_bounds=(-2, 2))
    assert pool_after(saddle, PolishedStarts()).objective == pytest.approx(1)
    assert pool_after(saddle, PolishedStarts(), pieces.perturbation).objective == pytest.approx(0, abs=1e-12)


def test_neighbouring_pieces_cross_a_ridge():
    start = [4.4], [4.8]
    assert pool_after(CLARK, PolishedStarts(), start=start).objective == pytest.approx(9.8)
    assert pool_after(CLARK, PolishedStarts(), pieces.neighbouring_pieces, start=start).objective == pytest.approx(5)


def plateau():
    """The reply is max(0, x - 5), so F is flat at 4 below x = 5, and 0 at x = 7."""
    parts = {"F": lambda x, y: (y - 2) ** 2, "f": lambda x, y: (y - x + 5) ** 2}
    return problem(**parts, x_bounds=(0, 10), y_bounds=(0, 10), x0=1)


@pytest.mark.parametrize("search", [pieces.high_point_search, relaxations.kkt_relaxation, direct.compass])
def test_a_search_sees_across_a_plateau(search):
    stuck = pool_after(plateau(), PolishedStarts())
    assert stuck.objective == pytest.approx(4) and again.is_on_a_plateau(stuck)
    assert not pieces.high_points_are_no_better(stuck)
    freed = pool_after(plateau(), PolishedStarts(), search)
    assert freed.objective == pytest.approx(0, abs=1e-6) and not again.is_on_a_plateau(freed)


def test_restarts_end_once_they_are_off_the_plateau():
    stages = []

    def planner_until(rule):
        stages.append(Starts(settings().method, settings().options, with_given=False))
        return planner(Step(stages[0], until=rule))

    pool = pool_after(plateau(), alm_starts(), partial(again.restart, planner_until=planner_until))
    assert pool.objective == pytest.approx(0, abs=1e-9) and len(pool.starts) == 1


def test_the_high_point_bound_is_the_optimum_without_the_follower():
    """Over the rows of both levels, (3, 2) is the leader's own choice, but for x + 2 - 2 y <= 0: F = 1 / 5."""
    assert pool_after(CLARK, yielding(point(1, 3)), relaxations.high_point_bound).bound == pytest.approx(0.2)


def test_an_iterate_that_was_better_than_the_end_is_not_lost():
    def run(pool):
        end = point(4.4, 4.8)
        candidate = yield EndOfRun(end, "method", Outcome(end.x, end.y))
        passed = point(1.1, 3.0)
        yield Start(0, end.x, end.y, candidate, seen=[PassedPoint(pool.value(passed.x, passed.y), passed.x, passed.y)])

    assert pool_after(CLARK, run, seen.points_seen).objective == pytest.approx(5)


@pytest.mark.parametrize("search", ["penalty_path", "exact_search", "neighbourhood_search"])
def test_each_search_over_the_pairs_gives_a_reply_and_no_false_bound(search):
    instance = middle_sizes.rail(np.random.default_rng(1), 8, 2)
    optimum, proved = middle_sizes.kkt_and_scip(instance, 60)
    pool = pool_after(instance.problem(), getattr(PairSearches(), search))
    objective = pool.best.certificate.objective
    assert proved and instance.is_reply(pool.best.x, pool.best.y) and objective >= optimum - 1e-6
    assert pool.bound - pool.objective + objective <= optimum + 1e-6
    if search == "exact_search":
        assert pool.gap_is_closed and objective == pytest.approx(optimum)


def staircase(**changes):
    """The reply is floor(x), so F = 2 floor(x) - x falls towards -1 as x nears 1, and jumps there."""
    parts = {"F": lambda x, y: 2 * y - x, "f": lambda x, y: -y, "g": lambda x, y: y - x}
    return problem(**{**parts, "x_bounds": (0, 3), "y_bounds": (0, 3), "y_integer": True, **changes})


def test_the_way_to_a_jump_ends_within_the_gap_of_the_infimum():
    pool = pool_after(staircase(), yielding(point(0.5, 0)), lambda pool: direct.towards(pool, np.array([1.25])))
    assert pool.infimum == pytest.approx(-1, abs=1e-5) and pool.is_at_an_infimum and pool.best.x[0] < 1


def test_a_ray_is_followed_to_the_horizon_only_if_nothing_is_in_the_way():
    def pool_for(upper):
        ray = problem(F=lambda x, y: -y, f=lambda x, y: (y - x) ** 2, x_bounds=(0, upper))
        return pool_after(ray, yielding(point(1, 1)), lambda pool: along_a_ray(pool, np.ones(2)))

    assert pool_for(None).best.status == Status.UNBOUNDED
    assert (pool_for(1e6).objective, pool_for(1e6).best.status) == (-1e6, Status.CONVERGED)


def test_a_rough_point_is_rounded_and_polished_in_its_continuous_entries():
    parts = {"F": lambda x, y: ca.sumsqr(x - 1.3) + y, "f": lambda x, y: (y - x[1]) ** 2}
    pool = pool_after(problem(2, **parts, x_integer=[True, False]))
    first = next(with_whole_numbers(pool, np.array([0.8, 0.0]), np.zeros(1)))
    assert first.x == pytest.approx([1, 0.8]) and first.y == pytest.approx([0.8])


def test_only_rows_on_the_leaders_own_integers_shorten_the_list():
    parts = {"F": lambda x, y: y, "f": lambda x, y: (y - x[0]) ** 2, "G": lambda x, y: [ca.sum1(x) - 1, 1 - y]}
    structure = Structure(problem(2, **parts, x_bounds=(0, 1), x_integer=True))
    assert Assignments(structure, 3).listed == [(0, 0), (0, 1), (1, 0)]
    assert Assignments(structure, 2).listed is None


@pytest.mark.parametrize(("budget", "bound"), [(4, 0.5), (3, -math.inf)])
def test_only_a_complete_list_is_a_proof(budget, bound):
    given = staircase(F=lambda x, y: (y - 2) ** 2 + x / 4, x_integer=True)
    search = IntegerSearch(Assignments(Structure(given), budget), by_the_reply, True, None, None)
    pool = pool_after(given, search)
    constant = pool.best.certificate.objective - pool.objective
    assert pool.bound + constant == pytest.approx(bound)


def test_relaxations_lead_to_an_assignment_that_is_too_far_for_steps():
    target = np.array([31.2, -17.7, 5.4])
    parts = {"F": lambda x, y: ca.sumsqr(y - target), "f": lambda x, y: ca.sumsqr(y - x)}
    given = problem(3, 3, **parts, x_bounds=(-100, 100), x_integer=True)
    solves = ContinuousSolves(one_run_planner, one_run_planner)
    pool = pool_after(given, IntegerSearch(Assignments(Structure(given), 2), by_the_reply, False, solves, None))
    assert pool.best.x.tolist() == [31, -18, 5]


def test_a_row_that_another_reply_breaks_becomes_a_target():
    parts = {"F": lambda x, y: x, "f": lambda x, y: 0 * y + x, "G": lambda x, y: y - x}
    indifferent = problem(**parts, x_bounds=(0, 2), y_bounds=(0, 1))
    trials = Trials()
    pool = pool_after(
        indifferent, lambda pool: trials.try_point(pool, np.array([0.5]), np.zeros(1)), attitude=PESSIMIST
    )
    assert pool.incumbent is None and [target.entry for target in trials.targets] == [0, 1]
    assert 1 <= pool_after(indifferent, trials.samples, attitude=PESSIMIST).objective < 1.2


def test_the_track_with_the_better_bound_gets_more_work_and_a_failed_one_a_second_chance():
    leading, trailing = Track(bound=1.0), Track(bound=0.0)
    for track in turns([leading, trailing]):
        track.work += 100
        if leading.work + trailing.work > 1e6:
            break
    assert 0 < trailing.work < leading.work
    trailing.note("failed")
    assert trailing.careful and trailing.live
    trailing.note("failed")
    assert not trailing.live
