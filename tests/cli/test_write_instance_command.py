"""The command write-instance."""

from pathlib import Path

import pytest

from sensbilevel import solve

MODEL = """
[parameters]
room = 2
[leader]
variables.size = { lower = 0, upper = 3 }
maximize = "3*make - 5*size"
[follower]
variables.make = { lower = 0 }
maximize = "make"
subject_to = "make <= room + 4*size"
"""


def test_it_takes_parameters_and_says_that_a_maximum_is_negated(run):
    Path("depot.toml").write_text(MODEL)
    ran = run("write-instance depot.toml depot.aux --set room=5")
    assert (ran.code, ran.out) == (0, "") and "depot.mps" in ran.err and "negated" in ran.err
    assert solve("depot.aux").objective == pytest.approx(-36)


def test_a_nonlinear_problem_is_bad_input(run):
    ran = run("write-instance ClarkWesterberg1990a a.aux")
    assert ran.code == 2 and "the leader's objective is not linear" in ran.err
