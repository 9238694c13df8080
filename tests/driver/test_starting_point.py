"""A start that is taken from an earlier result."""

import dataclasses

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model, OptionError, Result, solve
from sensbilevel.driver.arguments import starting_point


def shipping(towns=("north", "south"), *, upper=9, with_tax=False):
    """The optimum has toll = 2 and flow = (3, 4, ...), in the order of the towns."""
    model = Model()
    if with_tax:
        model.leader.variable("tax", lower=0, upper=1, start=0.25)
    toll = model.leader.variable("toll", lower=0, upper=upper)
    flow = model.follower.variable("flow", names=list(towns), start=-1)
    model.leader.minimize((toll - 2) ** 2)
    model.follower.minimize(ca.sumsqr(flow - toll - ca.DM(np.arange(1, len(towns) + 1))))
    return model.build()


@pytest.fixture(scope="module")
def earlier():
    return solve(shipping())


def joined(problem, x0=None, y0=None):
    return np.concatenate(starting_point(problem, x0, y0))


def test_a_result_serves_both_levels(earlier):
    assert joined(shipping(), earlier) == pytest.approx([2, 3, 4])


def test_y0_overrules_the_result(earlier):
    assert joined(shipping(), earlier, [7, 8]) == pytest.approx([2, 7, 8])
    assert joined(shipping(), earlier, {"flow[south]": 8}) == pytest.approx([2, 3, 8])


def test_a_result_as_y0_serves_the_follower_alone(earlier):
    assert joined(shipping(), None, earlier) == pytest.approx([0, 3, 4])


def test_entries_are_matched_by_name_and_the_others_keep_their_start(earlier, tmp_path):
    earlier.save(tmp_path / "earlier.json")
    problem = shipping(["south", "east", "north"], with_tax=True)
    assert joined(problem, Result.load(tmp_path / "earlier.json")) == pytest.approx([0.25, 2, 4, -1, 3])


def test_a_value_is_moved_into_the_new_bounds(earlier):
    assert joined(shipping(upper=1.5), earlier) == pytest.approx([1.5, 3, 4])


def test_a_result_of_another_model_is_refused(earlier):
    model = Model()
    model.leader.minimize(model.leader.variable("a") ** 2)
    model.follower.minimize(model.follower.variable("b") ** 2)
    with pytest.raises(OptionError, match=r"shares no entry.*'toll', 'flow'.*'a', 'b'"):
        starting_point(model.build(), earlier, None)


def test_a_result_without_a_point_is_refused(earlier):
    empty = dataclasses.replace(earlier, x=[np.nan], y=[np.nan, np.nan], status="infeasible")
    with pytest.raises(OptionError, match="x0 is a result without a point: its status is 'infeasible'"):
        starting_point(shipping(), empty, None)
