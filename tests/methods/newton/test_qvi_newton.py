"""The QVI paper's two examples, and the KKT baseline."""

import casadi as ca
import pytest

from sensbilevel import BilevelProblem, KKTOptions, OptionError, solve

GAME, MARKET = "MordukhovichOutrata2007Ex63", "MordukhovichOutrata2007Ex64"


@pytest.mark.parametrize("method", ["qvi-newton", "kkt"])
def test_the_papers_examples(method):
    game, market = (solve(name, method=method, multistart=20) for name in (GAME, MARKET))
    assert game.success and game.objective == pytest.approx(-49)
    assert [*game.x, *game.y] == pytest.approx([0, 9, 6], abs=1e-5)
    assert market.success and market.objective == pytest.approx(66.190, abs=1e-3)
    assert [*market.x, *market.y] == pytest.approx([135.4878, 24.5587, 20.5587], abs=1e-3)


def test_the_papers_point_for_the_market_is_no_equilibrium():
    result = solve(MARKET, method="qvi-newton", polish=False, options={"penalty": 0.001})
    assert result.status == "rejected" and result.objective == pytest.approx(7.39, abs=0.01)
    assert result.y == pytest.approx([31.56, 13.56], abs=0.05) and result.certificate.follower_gap > 400
    details = result.details
    assert details["z"] + details["v"] + details["w"] == pytest.approx(
        [0, 45.112, 2.93, 0, 0, 13.32, 13.99, 0], abs=0.1
    )
    assert details["cd_conditions"]  # as the paper works out by hand


def test_a_converted_problem_is_judged_by_its_original_follower():
    result = solve("Mirrlees1999", method="qvi-newton", polish=False, options={"penalty": 1})
    assert result.details["root"] and result.status == "rejected"


def test_the_value_function_method_names_those_that_take_a_qvi():
    with pytest.raises(OptionError, match="qvi-newton"):
        solve(GAME, method="newton")


def test_kkt_drives_the_relaxation_down():
    result = solve("Bard1988Ex1", method="kkt", polish=False)
    assert result.success and result.objective == pytest.approx(17, abs=1e-5)
    assert result.history["relaxation"].tolist() == pytest.approx([1, 1e-2, 1e-4, 1e-6, 1e-8])
    assert result.details["residual"] < 1e-7


def test_kkt_is_rejected_at_the_followers_maximum():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    problem = BilevelProblem(x=x, y=y, F=x**2 + y**2, f=(y**2 - 1) ** 2)
    result = solve(problem, method="kkt", polish=False)
    assert result.status == "rejected" and result.certificate.follower_gap == pytest.approx(1)


@pytest.mark.parametrize("options", [{"reduction": 1}, {"last_relaxation": 0}, {"max_iterations": -1}])
def test_a_bad_kkt_option_is_named(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        KKTOptions(**options)
