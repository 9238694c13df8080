"""A bound that a verified point refutes is counted, logged and withdrawn."""

import logging
import math

import pytest

from sensbilevel import solve
from sensbilevel.loop.bounds import Bound, Bounds


def test_a_refuted_bound_takes_those_of_its_source_with_it(refutations, caplog):
    bounds = Bounds()
    for bound in (Bound(1.0, "sound"), Bound(2.0, "faulty"), Bound(9.0, "faulty"), Bound(-math.inf, "idle")):
        bounds.add(bound)
    bounds.withdraw(lambda value: value > 10, 10.0)
    assert bounds.strongest().value == 9 and not refutations
    bounds.withdraw(lambda value: value > 5, 5.0)
    assert bounds.strongest() == Bound(1.0, "sound") and bounds.refuted == [Bound(9.0, "faulty")]
    assert [(record.name, record.levelno) for record in caplog.records] == [("sensbilevel", logging.ERROR)]
    assert "faulty by 4" in refutations.pop()


def test_a_bound_without_omissions_is_preferred_where_it_is_enough():
    bounds = Bounds()
    bounds.add(whole := Bound(4.0, "one"))
    bounds.add(partial := Bound(5.0, "other", ("a sliver",)))
    assert (bounds.strongest(enough=3.9), bounds.strongest(enough=4.5)) == (whole, partial)


@pytest.mark.parametrize("wrong", [6.0, math.inf])
def test_a_solve_warns_of_a_refuted_bound_and_rests_nothing_on_it(add_search, refutations, capfd, wrong):
    def faulty(pool):
        yield Bound(wrong, "faulty engine")

    add_search("faulty", faulty)
    result = solve("ClarkWesterberg1990", multistart=20)
    assert result.objective == pytest.approx(5) and result.bound < 5 and not result.proved
    assert "refuted 1 bound, from the faulty engine" in result.warnings[0] and capfd.readouterr() == ("", "")
    assert "faulty engine" in refutations.pop()


def test_a_refuted_bound_fails_a_test_that_asserts_nothing_about_it(pytester, request):
    pytester.makeconftest((request.config.rootpath / "tests" / "conftest.py").read_text(encoding="utf-8"))
    pytester.makepyfile(
        """
        from sensbilevel.loop.bounds import Bound, Bounds

        def test_careless():
            bounds = Bounds()
            bounds.add(Bound(9.0, "faulty"))
            bounds.withdraw(lambda value: value > 5, 5.0)
        """
    )
    pytester.runpytest_subprocess().assert_outcomes(passed=1, errors=1)


def test_a_smaller_gap_makes_the_check_as_fine(add_search, refutations):
    def faulty(pool):
        yield Bound(5.0003, "faulty engine")

    add_search("faulty", faulty)
    assert not solve("ClarkWesterberg1990", multistart=20, gap=1e-6).proved and refutations.pop()
