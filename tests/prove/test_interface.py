"""What a user sees of a proof: the result, its file, the messages, limits and Ctrl-C."""

import io
import json
import math
import os
import signal
import threading
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from small_problems import problem

from sensbilevel import Model, OptionError, Result, solve, sweep, verify
from sensbilevel.cli import main
from sensbilevel.loop.bounds import Bound
from sensbilevel.loop.findings import RunningBound
from sensbilevel.prove.pairs import PairModel
from sensbilevel.runtime import clock
from sensbilevel.solvers import scip
from sensbilevel.stages.proof.proof import Proof

BOX = {"x_bounds": (-2, 2), "y_bounds": (-2, 2)}


def market():
    model = Model()
    demand = model.parameter("demand", 12)
    x, y = model.leader.variable("x", lower=0, upper=12), model.follower.variable("y", lower=0)
    model.leader.maximize((demand - x - y) * x)
    model.follower.maximize((demand - x - y) * y)
    return model


def test_a_maximum_has_an_upper_bound_that_is_saved(tmp_path):
    result = solve(market(), prove=True)
    assert result.proved and result.objective == pytest.approx(18) and result.objective <= result.bound <= 18.0018
    assert result.gap == pytest.approx((result.bound - result.objective) / 18) and "upper bound" in str(result)
    result.save(tmp_path / "r.json")
    again = Result.load(tmp_path / "r.json")
    assert (again.bound, again.gap, again.proved) == (result.bound, result.gap, True)
    assert again.local_optima[0].proved and again.local_optima[0].bound == result.bound


def test_only_the_best_local_optimum_is_proved():
    optima = solve("ClarkWesterberg1990", multistart=20, prove=True).local_optima
    assert [one.proved for one in optima] == [True, False, False] and optima[1].gap == pytest.approx(4 / 9, abs=1e-3)


@pytest.mark.parametrize(("name", "none"), [("result-market.json", math.inf), ("result-unverified.json", -math.inf)])
def test_older_files_have_no_bound(name, none):
    result = Result.load(Path(__file__).parents[1] / "promises" / "0.1.0" / name)
    assert (result.bound, result.gap, result.proved) == (none, math.inf, False) and "bound " not in str(result)


def test_a_larger_gap_ends_the_proof_sooner():
    result = solve("NieWangYe2017Ex58", multistart=5, prove=True, gap=0.5)
    assert result.proved and 1e-3 < result.gap <= 0.5


@pytest.mark.parametrize("settings", [{"prove": "yes"}, *({"gap": gap} for gap in (0, -1, math.nan, "1%", True))])
def test_bad_settings_are_refused(settings):
    with pytest.raises(OptionError, match=next(iter(settings))):
        solve("ClarkWesterberg1990", **settings)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"F": lambda x, y: ca.erf(x) + y**2}, "SCIP cannot take erf. Restate it"),
        ({"F": lambda x, y: (x - 1) ** 2 + ca.log(y**2) / 100, "x0": [1]}, "a pole or a logarithm"),
        (
            {"F": lambda x, y: ca.interpolant("t", "bspline", [range(-3, 3)], [1, 0, 2, -1, 0, 3])(x), "symbol": ca.MX},
            "a call to a table",
        ),
    ],
)
def test_an_obstacle_is_named_and_the_point_returned(parts, words):
    result = solve(problem(f=lambda x, y: (y - x) ** 2, **parts, **BOX), prove=True)
    assert result.success and not result.proved and words in result.message


def test_verify_solves_the_follower_globally_if_asked():
    x, y = [1], [0.9575040240772688]
    assert verify("Mirrlees1999", x, y).follower_optimality == "search"
    certificate = verify("Mirrlees1999", x, y, prove=True)
    assert certificate.feasible and certificate.follower_optimality == "global" and "a proof" in str(certificate)


def test_a_run_that_loses_the_best_point_gives_no_bound_and_is_reported(monkeypatch, refutations):
    monkeypatch.setattr(PairModel, "unscaled", lambda self, value: 7.0)
    monkeypatch.setattr(scip.ScaledModel, "unscaled", lambda self, value: 7.0)
    result = solve("ClarkWesterberg1990", multistart=20, prove=True)
    assert result.success and not result.proved and result.bound < 5 and "failed a check" in result.message
    assert f"refuted {len(refutations)} bounds" in result.warnings[0]
    refutations.clear()


def test_a_time_limit_that_ends_only_the_proof_leaves_a_success(monkeypatch):
    def run_out(self, pool):
        yield RunningBound(Bound(2.5, "test"))
        raise clock.TimeUp

    monkeypatch.setattr(Proof, "_run_engines", run_out)
    result = solve("ClarkWesterberg1990", multistart=20, prove=True, time_limit=600)
    assert (result.status, result.proved, result.bound) == ("converged", False, 2.5) and result.gap == pytest.approx(
        0.5
    )
    assert "the time ran out" in result.message


def test_the_starts_go_on_after_a_proof_that_gave_up(monkeypatch):
    def cut_once(result):
        if len(seen) == 2:
            seen.append(None)
            raise clock.TimeUp
        seen.append(result)

    seen = []
    monkeypatch.setattr(Proof, "_run_engines", lambda self, pool: iter(()))
    result = solve("ClarkWesterberg1990", multistart=8, prove=True, time_limit=600, callback=cut_once)
    assert result.success and list(result.starts["start"]) == list(range(8))


def market_split():
    """A model that SCIP cannot finish."""
    model, weights = scip.new_model(), np.random.default_rng(0).integers(0, 100, (6, 50)).tolist()
    choices = [model.addVar(vtype="B") for _ in range(50)]
    for row in weights:
        model.addCons(sum(weight * one for weight, one in zip(row, choices)) == sum(row) // 2)
    return model


def test_scip_keeps_the_deadline():
    with clock.deadline(0.3):
        assert scip.optimise(market_split()).ending == "limit"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_stops_scip_in_silence(capfd):
    model, threads = market_split(), threading.active_count()
    timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt), clock.interruptible():
        timer.start()
        scip.optimise(model)
    timer.join()
    assert capfd.readouterr() == ("", "") and threading.active_count() == threads and signal.set_wakeup_fd(-1) == -1


def test_the_progress_bar_shows_the_point_the_bound_and_the_gap(monkeypatch):
    monkeypatch.setattr("sys.stderr", shown := io.StringIO())
    monkeypatch.setenv("COLUMNS", "120")
    solve("ClarkWesterberg1990", multistart=20, prove=True, progress=True)
    assert "best 5, bound " in shown.getvalue() and ", gap " in shown.getvalue()


def test_the_command_line(capfd):
    assert main(["solve", "Mirrlees1999", "--prove", "--gap", "0.001", "--json"]) == 0
    out, err = capfd.readouterr()
    document = json.loads(out)
    assert document["proved"] and 0 <= document["gap"] <= 1e-3 and document["bound"] <= 1.001806 and err == ""
    assert main(["verify", "Mirrlees1999", "--x", "1", "--y", "0.9575040240772688", "--prove"]) == 0
    assert "global solver: a proof" in capfd.readouterr().out
    assert main(["solve", "Mirrlees1999", "--gap", "0"]) == 2


def test_a_sweep_has_the_proofs_columns_only_if_asked():
    table = sweep(market(), "demand", [8, 12], prove=True)
    assert list(table["proof: bound"]) == pytest.approx([8, 18], rel=1e-4) and table["proof: proved"].all()
    assert "proof: bound" not in sweep(market(), "demand", [8])
