"""Seeing and steering a solve: `result.stages`, `skip=`, the log, and `result.method`."""

import logging
import math
import pickle

import casadi as ca
import enumerable
import middle_sizes
import numpy as np
import pytest
from small_problems import problem

from sensbilevel import OptionError, Result, solve
from sensbilevel.loop.points import Start
from sensbilevel.plan.skipping import STAGE_NAMES
from sensbilevel.runtime import clock
from sensbilevel.stages.starts.stage import Starts

NAME = "ClarkWesterberg1990"


def model_of(family):
    return getattr(enumerable, family)(np.random.default_rng(0)).model


CASES = {
    "continuous": lambda **more: solve(NAME, x0=[5], **more),
    "proof": lambda **more: solve(NAME, prove=True, time_limit=600, **more),
    "integer leader": lambda **more: solve(model_of("trains"), **more),
    "exact": lambda **more: solve(model_of("knapsack_interdiction"), **more),
    "pessimist": lambda **more: solve(model_of("tariffs"), pessimistic=True, prove=True, **more),
}


@pytest.mark.parametrize("case", CASES)
def test_the_table_leads_to_the_result(case):
    result = CASES[case]()
    table = result.stages
    sign = -1 if result.maximize else 1
    assert list(table) == ["stage", "ran", "seconds", "objective", "bound", "note"]
    assert (table["objective"].iloc[-1], table["bound"].iloc[-1]) == (result.objective, result.bound)
    assert (sign * table["objective"].dropna()).is_monotonic_decreasing
    assert (sign * table["bound"]).is_monotonic_increasing
    assert (table["note"][~table["ran"]] != "").all() and (table["seconds"][~table["ran"]] == 0).all()
    assert (table["seconds"] >= 0).all() and 0 < table["seconds"].sum() <= result.time
    assert table["stage"][~table["ran"]].is_unique and table.groupby("stage")["ran"].nunique().max() == 1
    assert result.stage in set(table["stage"][table["ran"]])


def test_it_shows_which_stage_gained():
    table = CASES["continuous"]().stages.set_index("stage")
    assert table.loc["polish", "objective"] == pytest.approx(9.8)
    assert table.loc["exact search", ["objective", "bound"]].tolist() == pytest.approx([5, 5], rel=1e-5)
    assert table.loc["seen", "note"] == "the gap is closed"


def test_it_is_saved_and_pickled(tmp_path):
    result = CASES["integer leader"]()
    result.save(tmp_path / "result.json")
    assert Result.load(tmp_path / "result.json").stages.equals(result.stages)
    assert pickle.loads(pickle.dumps(result)).stages.equals(result.stages)


def test_a_damaged_row_is_refused(tmp_path):
    path = tmp_path / "result.json"
    solve(NAME).save(path)
    path.write_text(path.read_text().replace('"ran": true', '"ran": "yes"'))
    with pytest.raises(OptionError, match="stages should be a stage with"):
        Result.load(path)


def test_a_solve_that_is_cut_short_says_where():
    def run_out(result):
        raise clock.TimeUp

    table = solve(NAME, multistart=5, callback=run_out).stages.set_index("stage")
    assert table.loc["method", "note"] == "the time for it ran out"
    assert table.loc["seen", ["ran", "note"]].tolist() == [False, "the solve ended before its turn"]


def test_without_the_polish_the_searches_still_run():
    result = solve(NAME, x0=[5], skip=["polish"])
    table = result.stages.set_index("stage")
    assert table.loc["polish", ["ran", "note"]].tolist() == [False, "it was left out on request"]
    assert not result.polish and result.objective == pytest.approx(5)
    assert solve(NAME, x0=[5], polish=False).objective == pytest.approx(9.8)


def test_without_the_method_the_starts_are_polished_as_they_are():
    result = solve(NAME, multistart=20, skip="method")
    assert (result.objective, result.evaluations, result.method) == (pytest.approx(5), 0, "polish")
    assert result.stages["stage"].tolist()[:3] == ["method", "polish", "first reply"]


@pytest.mark.parametrize("case", CASES)
def test_any_stage_can_be_left_out_and_nothing_false_follows(case):
    full = CASES[case]()
    sign = -1 if full.maximize else 1
    for name in [*dict.fromkeys(full.stages["stage"][full.stages["ran"]]), STAGE_NAMES]:
        result = CASES[case](skip=name)
        assert not result.stages["ran"][result.stages["stage"].isin(np.atleast_1d(name))].any()
        assert sign * result.bound <= sign * full.objective + 1e-6
        assert result.success == result.certificate.feasible


def test_an_open_gap_names_the_stages_that_were_left_out():
    result = solve(NAME, multistart=20, prove=True, skip=["proof"])
    assert not result.proved and "left out: proof" in result.message
    assert "left out" not in solve("Zlobec2001a", prove=True, skip=["integer search"]).message


@pytest.mark.parametrize(
    ("skip", "words"),
    [
        (["polsh"], "Did you mean 'polish'"),
        (["zzz"], "This solve has: method, polish"),
        (["verification"], "Verification cannot be skipped"),
        (True, "must list names"),
        ([1], "must list names"),
    ],
)
def test_a_faulty_skip_is_refused(skip, words):
    with pytest.raises(OptionError, match=words):
        solve(NAME, skip=skip)


def test_the_method_is_one_that_ran():
    many_pairs = middle_sizes.rail(np.random.default_rng(1), 12, 3).problem()
    result = solve(many_pairs)
    assert not result.stages.set_index("stage").loc["method", "ran"]
    assert (result.method, dict(result.options)) == ("penalty", {})
    assert solve(many_pairs, method="alm").method == "alm"
    whole = problem(F=lambda x, y: (y - 1.4) ** 2, f=lambda x, y: (y - x) ** 4, x_bounds=(0, 4), x_integer=True)
    assert solve(whole).method == "integer search"
    assert solve(NAME, skip=STAGE_NAMES).method == "none"


@pytest.mark.parametrize("family", ["two_wells", "trains", "knapsack_interdiction", "tariffs"])
def test_the_method_and_the_options_of_a_result_repeat_its_solve(family):
    first = solve(model_of(family), prove=True)
    assert solve(model_of(family), method=first.method, options=first.options).objective == pytest.approx(
        first.objective
    )


@pytest.mark.parametrize("skip", [["method", "polish"], ["method", "polish", "exact search"], STAGE_NAMES])
def test_what_took_the_place_of_the_method_can_be_passed_back(skip):
    first = solve(NAME, skip=skip, prove=True)
    assert first.method in ("exact search", "proof", "none") and solve(NAME, method=first.method).success


def test_the_progress_is_complete_if_no_start_was_needed():
    calls = []
    many_pairs = middle_sizes.rail(np.random.default_rng(1), 12, 3).problem()
    solve(many_pairs, multistart=5, progress=lambda *counts: calls.append(counts))
    assert calls == [(5, 5)]


def test_an_unfinished_optimistic_solve_does_not_end_a_pessimists_search(monkeypatch):
    def first_start_only(self, pool):
        findings = usual(self, pool)
        finding = next(findings)
        while not isinstance(finding, Start):
            finding = findings.send((yield finding))
        yield finding
        findings.close()
        raise clock.TimeUp

    usual = Starts.run
    monkeypatch.setattr(Starts, "run", first_start_only)
    result = solve(NAME, x0=[5], pessimistic=True, time_limit=600)
    assert result.stages.set_index("stage").loc["optimistic solve", "objective"] == pytest.approx(9.8)
    assert result.objective == pytest.approx(5, abs=1e-3)


def test_a_failure_names_the_stages_that_were_left_out():
    result = solve("Mirrlees1999", skip=["method", "polish"])
    assert not result.success and result.stage == "given start" and "Try it with method, polish" in result.message


def test_ctrl_c_while_the_result_is_assembled_keeps_the_point(monkeypatch):
    def interrupt_once(*arguments):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr("sensbilevel.driver.assembly.with_binding", interrupt_once)
    result = solve(NAME)
    assert (result.status, result.objective) == ("interrupted", pytest.approx(5))


def test_the_log_follows_a_solve(caplog, capfd):
    with caplog.at_level(logging.INFO, "sensbilevel"):
        result = solve(NAME, x0=[5])
    lines = [record.getMessage() for record in caplog.records]
    assert "The leader has 1 variable" in lines[0] and "3 complementarity pairs" in lines[0]
    assert lines[1] == f"The plan: {', '.join(result.stages['stage'])}."
    assert [line for line in lines if line.startswith("Better point")] == [
        "Better point from polish: objective 9.8.",
        "Better point from exact search: objective 5.",
    ]
    bounds = [float(line.rpartition(" ")[2][:-1]) for line in lines if line.startswith("Better bound")]
    assert bounds == pytest.approx([0.2, result.bound]) and math.isfinite(result.bound)
    for name in result.stages["stage"]:
        assert any(line.startswith((f"Ran {name} in", f"Skipped {name}:")) for line in lines)
    assert capfd.readouterr() == ("", "")


def test_samples_find_a_first_point_where_no_engine_can():
    """The reply is floor(x), which must be 2 or more. SCIP cannot take the table, which rises with x."""
    table = ca.interpolant("table", "bspline", [np.arange(6.0)], np.arange(6.0) ** 2)
    parts = {"F": lambda x, y: table(x) + y, "f": lambda x, y: -y, "g": lambda x, y: y - x, "G": lambda x, y: 2 - y}
    given = problem(symbol=ca.MX, **parts, x_bounds=(0, 5), y_bounds=(0, 5), y_integer=True)
    assert solve(given).objective == pytest.approx(6, abs=1e-3)
    assert not solve(given, skip=["samples"]).success
