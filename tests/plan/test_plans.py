"""Which method and which stages each kind of problem gets."""

import re
from pathlib import Path

import enumerable
import middle_sizes
import numpy as np
import pytest
from pools import settings
from small_problems import problem

from sensbilevel import Model, QVIProblem, load
from sensbilevel.analysis.structure import Structure
from sensbilevel.loop.attitudes import OPTIMIST, PESSIMIST
from sensbilevel.model.prices import carrying_prices
from sensbilevel.model.several.forms import as_solved
from sensbilevel.plan.methods import choose
from sensbilevel.plan.plans import plan
from sensbilevel.plan.skipping import STAGE_NAMES

PROBLEMS = {
    "smooth": lambda: load("ClarkWesterberg1990"),
    "nonconvex": lambda: load("Mirrlees1999"),
    "many pairs": lambda: middle_sizes.rail(np.random.default_rng(0), 16, 4).problem(),
    "linear game": lambda: QVIProblem.from_bilevel(load("ClarkWesterberg1990")),
    "curved game": lambda: QVIProblem.from_bilevel(load("Mirrlees1999")),
}
for family in ("knapsack_interdiction", "flow_interdiction", "mixed_follower", "reactor", "tied_linear"):
    PROBLEMS[family] = lambda family=family: getattr(enumerable, family)(np.random.default_rng(0)).model.build()


def jumping():
    parts = {"F": lambda x, y: x + y, "f": lambda x, y: -y, "g": lambda x, y: y - x}
    return problem(**parts, x_bounds=(0, 3), y_bounds=(0, 3), y_integer=True)


def chain():
    model = Model()
    x = model.leader.variable("x", lower=0, upper=1)
    passed = x
    for name in ("first", "second"):
        step = model.add_follower(name)
        y = step.variable(name, lower=0, upper=2)
        step.minimize((y - passed) ** 2)
        passed = y
    model.leader.minimize((passed - 0.5) ** 2)
    return as_solved(model.build())


PROBLEMS["jumping"] = jumping
PROBLEMS["chain"] = chain


def stages_for(name, pessimistic=False, **changes):
    structure = Structure(carrying_prices(PROBLEMS[name]()))
    choice = choose(structure, None, None, pessimistic)._asdict()
    attitude = PESSIMIST if pessimistic else OPTIMIST
    chosen = settings(**{**choice, "attitude": attitude, "method_is_optional": True, **changes})
    return [name for step in plan(structure, chosen).steps for name in (step.stage.name, *step.stage.parts)]


@pytest.mark.parametrize(
    ("name", "method", "branch_and_cut"),
    [
        ("smooth", "alm", False),
        ("linear game", "penalty", False),
        ("curved game", "kkt", False),
        ("reactor", "alm", False),
        ("flow_interdiction", "alm", True),
        ("knapsack_interdiction", "alm", True),
    ],
)
def test_the_method_follows_from_the_structure(name, method, branch_and_cut):
    choice = choose(Structure(PROBLEMS[name]()), None, None, False)
    assert (choice.method.name, choice.branch_and_cut) == (method, branch_and_cut)


def test_the_published_method_has_no_search_but_a_second_look():
    assert stages_for("smooth", polish=False, searches=False) == ["method", "polish", "seen"]


def test_many_pairs_are_searched_before_the_starts_unless_a_method_is_named():
    assert stages_for("many pairs")[:4] == ["penalty path", "exact search", "neighbourhood search", "method"]
    named = stages_for("many pairs", method_is_optional=False)
    assert named[0] == "method" and sorted(named) == sorted(stages_for("many pairs"))


def test_against_a_time_limit_the_searches_go_on_after_the_proof():
    assert stages_for("smooth", prove=True).count("method") == 1
    timed = [name for name in stages_for("smooth", prove=True, timed=True) if name in ("method", "proof")]
    assert timed == ["method", "proof", "method", "proof"]


def test_a_pessimist_goes_to_the_exact_engine_only_where_that_has_cuts_for_it():
    assert "optimistic solve" not in stages_for("flow_interdiction", pessimistic=True)
    assert stages_for("tied_linear", pessimistic=True) == ["optimistic solve", "witness", "tilt", "samples", "compass"]


def test_only_a_reply_that_may_jump_gets_a_search_for_the_limit():
    assert stages_for("jumping")[-1] == "limit" and "limit" not in stages_for("knapsack_interdiction")


def test_every_stage_can_be_named_and_is_in_the_manual():
    planned = set()
    for name in PROBLEMS:
        for pessimistic in (False, True):
            planned.update(stages_for(name, pessimistic, prove=True, timed=True))
    planned.update(["case generation", "linear program", "local solves"])  # tests/stages/test_cases.py runs these.
    manual = (Path(__file__).parents[2] / "docs" / "methods" / "stages.md").read_text(encoding="utf-8")
    assert planned == set(STAGE_NAMES) <= set(re.findall(r"^\| `(.*?)` \|", manual, re.MULTILINE))
