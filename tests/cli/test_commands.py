"""Each command's output and exit code."""

import json
import os
import re
import sys
from pathlib import Path

import pandas as pd
import pytest

from sensbilevel import Result

TRACKING = """
name = "[red]:smile: tracking"
[parameters]
target = 1.0
[leader]
variables = { a = { lower = -5, upper = 5 }, b = {} }
minimize = "(a - target)^2 + (b - 2)^2 + y^2"
[follower]
variables = { y = {} }
minimize = "(y - a)^2"
"""
BLOCKED = """
[leader]
variables = { x = { lower = 0, upper = 5 } }
minimize = "-x"
subject_to = ["y <= 0"]
[follower]
variables = { y = {} }
maximize = "y"
subject_to = ["y <= 2"]
"""
CW = "ClarkWesterberg1990"


@pytest.fixture(autouse=True)
def models(tmp_path):
    (tmp_path / "tracking.toml").write_text(TRACKING)
    (tmp_path / "blocked.toml").write_text(BLOCKED)


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_table_and_the_json_agree_on_the_three_minima(run):
    table, document = run(f"solve {CW} --multistart 20"), strict(run(f"solve {CW} --multistart 20 --json").out)
    assert (table.code, table.err) == (0, "")
    assert (document["status"], document["success"]) == ("converged", True)
    assert [document["objective"], *document["x"], *document["y"]] == pytest.approx([5, 1, 3])
    assert document["values"] == pytest.approx({"x": 1, "y": 3})
    rows = [line.split() for line in table.out.splitlines()]
    for optimum, point in zip(document["local_optima"], ([5, 1, 3], [9, 3, 5], [9.8, 4.4, 4.8]), strict=True):
        assert [optimum["objective"], *optimum["x"], *optimum["y"]] == pytest.approx(point)
        assert [*map(str, point), "converged", str(optimum["hits"])] in rows


@pytest.mark.parametrize(
    "start", [["--x0", "-1,2"], ["--x0=-1,2"], ["--x0", "[\N{MINUS SIGN}1, 2]"], ["--x0", "-1. 2."]]
)
def test_a_start_may_begin_with_a_minus(run, start):
    assert strict(run("solve tracking.toml --json", *start).out)["starts"][0]["x0"] == [-1, 2]


def test_flags_reach_the_solver_and_the_saved_file(run):
    ran = run(
        "solve tracking.toml --set target=-3 --seed 7 --multistart 2 --no-polish --option penalty=3 --output r.json"
    )
    saved = Result.load("r.json")
    assert ran.code == 0 and saved["a"] == pytest.approx(-1.5, abs=1e-4)
    assert (saved.seed, saved.multistart, saved.polish, saved.options["penalty"]) == (7, 2, False, 3)
    assert run("show r.json").out == ran.out


def test_no_solution_exits_with_1_and_strict_json(run):
    ran = run("solve blocked.toml --json --plot p.png")
    assert ran.code == 1 and strict(ran.out)["status"] == "infeasible" and Path("p.png").stat().st_size
    assert "y <= 0" in run("solve blocked.toml").out


def test_the_output_is_written_at_a_time_limit(run):
    assert run(f"solve {CW} --multistart 100000 --time-limit 0.2 --output r.json").code == 1
    assert Result.load("r.json").status == "time_limit"


def test_the_answer_is_printed_even_if_saving_fails(run, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    ran = run(f"solve {CW} --output r.json")
    assert ran.code == 2 and "converged" in ran.out and "No space left" in ran.err


def test_logs_and_a_models_own_prints_stay_out_of_the_json(run):
    Path("noisy.py").write_text("import sensbilevel\nprint('loading')\nmodel = sensbilevel.load('tracking.toml')\n")
    ran = run("solve noisy.py --json -v --multistart 2")
    assert strict(ran.out)["success"] and "loading" in ran.err and "[2/2] converged" in ran.err


def test_a_narrow_terminal_splits_wide_tables_and_no_numbers(run, monkeypatch):
    piped = run("solve ShimizuAiyoshi1981Ex2 -v").out.partition("History")[2].partition("Starts")[0]
    monkeypatch.setenv("COLUMNS", "60")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    shown = re.sub(r"\x1b\[[0-9;]*m", "", run("solve ShimizuAiyoshi1981Ex2 -v").out)
    assert set(piped.split()) <= set(shown.split()) and max(map(len, shown.splitlines())) <= 60


def test_verbose_prints_the_history(run):
    out = run(f"solve {CW} -v").out
    assert all(word in out for word in ("History", "stationarity", "Options", "Starts", "Stages"))


def test_stages_are_skipped_by_name(run):
    out = run(f"solve {CW} --json --skip seen --skip", "exact search, high point").out
    skipped = [row["stage"] for row in json.loads(out)["stages"] if "left out" in row["note"]]
    assert skipped == ["exact search", "high point", "seen"]
    refused = run(f"solve {CW} --skip polsh")
    assert refused.code == 2 and "Did you mean 'polish'" in refused.err


@pytest.mark.parametrize("line", ["solve tracking.toml", "show tracking.toml", "compare tracking.toml --methods alm"])
def test_names_stay_text_on_a_terminal(run, monkeypatch, line):
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "[red]:smile: tracking" in run(line).out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("slove x", "Did you mean 'solve'"),
        ("solve", "Missing argument"),
        ("solve ClarkWesterburg1990", "Did you mean 'ClarkWesterberg1990"),
        ("solve missing.toml", "missing.toml"),
        (f"solve {CW} --multistrat 3", "--multistart"),
        (f"solve {CW} --method newtn", "Did you mean 'newton'"),
        (f"solve {CW} --option penalti=3", "Did you mean 'penalty'"),
        (f"solve {CW} --option penalty=much", "penalty"),
        (f"solve {CW} --option penalty", "NAME=VALUE"),
        (f"solve {CW} --multistart 0", "1 or more"),
        (f"solve {CW} --workers 0", "1 or more"),
        (f"solve {CW} --workers 2 --scheduler unused", "not both"),
        (f"solve {CW} --seed -1", "0 or more"),
        (f"solve {CW} --time-limit nan", "seconds"),
        (f"solve {CW} --x0 1,2", "has 2 numbers, but the leader has 1 variable"),
        (f"solve {CW} --x0 nan", "finite"),
        ("solve tracking.toml --x0 1,,2", "not a list of finite numbers"),
        ("solve tracking.toml --set targt=1", "Did you mean 'target'"),
        ("solve tracking.toml --set target=high", "must be a number"),
        ("solve tracking.toml --set target=1 --set target=2", "given twice"),
        (f"verify {CW} --x 1", "--y is missing"),
        (f"verify {CW} --x 1 --y 3 --tolerance -1", "tolerance"),
        ("show missing.json", "Cannot read missing.json"),
        ("compare", "--all"),
        (f"compare {CW} Brad1988Ex1", "Did you mean 'Bard1988Ex1'"),
        (f"compare {CW} --methods alm,nwton", "Did you mean 'newton'"),
        (f"compare {CW} --methods alm --option penalti=1", "Did you mean 'penalty'"),
        (f"compare {CW} --methods alm --option newton.penalty=1", "not one of the compared methods"),
        (f"compare {CW} tracking.toml --set targt=1", "Did you mean 'target'"),
    ],
)
def test_bad_input_gets_one_message_and_exit_code_2(run, line, message):
    ran = run(line)
    assert (ran.code, ran.out) == (2, "") and message in ran.err and "Traceback" not in ran.err


@pytest.mark.parametrize("command", ["solve", "compare"])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--output nowhere/r.json", "there is no directory"),
        ("--output .", "is a directory"),
        ("--output tracking.toml/r.json", "Cannot write"),
        ("--output ./spy.py", "would overwrite"),
        ("--output p.png --plot p.png", "would overwrite"),
        ("--plot nowhere/p.png", "there is no directory"),
        ("--plot p.docx", ".png, .svg or .pdf"),
    ],
)
def test_a_bad_destination_is_refused_before_anything_runs(run, command, flags, message):
    Path("spy.py").write_text("open('ran', 'w').close()")
    ran = run(f"{command} spy.py {flags}")
    assert ran.code == 2 and message in ran.err
    assert sorted(os.listdir()) == ["blocked.toml", "spy.py", "tracking.toml"]


def test_verify_accepts_a_reply_and_refutes_a_false_one(run):
    assert run(f"verify {CW} --x 1 --y 3").code == 0
    ran = run(f"verify {CW} --x 1 --y 2 --json")
    document = strict(ran.out)
    assert ran.code == 1 and not document["feasible"]
    assert [document["follower_gap"], *document["better_reply"]] == pytest.approx([5, 3], rel=1e-5)


def test_list_filters_and_prints_json(run):
    assert len(run("list").out.splitlines()) > 124
    names = [entry["name"] for entry in strict(run("list bard1988 --json").out)]
    assert names == ["Bard1988Ex1", "Bard1988Ex2", "Bard1988Ex3"]


def test_show_prints_the_model_as_it_was_understood(run):
    out = run("show blocked.toml").out
    assert all(text in out for text in ("minimize    -x", "maximize    y", "y <= 2"))
    document = strict(run("show tracking.toml --json --set target=4").out)
    assert (document["n"], document["m"], document["parameters"]) == (2, 1, {"target": 4})


def test_the_source_of_a_bundled_problem_is_a_model_file(run):
    Path("mine.toml").write_text(run("show clark_westerberg_1990 --source").out, encoding="utf-8")
    assert strict(run("solve mine.toml --multistart 20 --json").out)["objective"] == pytest.approx(5)


def test_compare_saves_draws_and_resumes(run):
    line = "compare tracking.toml blocked.toml --methods alm,kkt --set target=4 --output c.csv"
    first, second = run(f"{line} --plot p.svg"), run(f"{line} --json")
    saved = pd.read_csv("c.csv")
    assert first.code == second.code == 0 and "4 rows of 4 came from c.csv" in second.err
    assert list(saved["success"]) == [True, True, False, False] and list(saved["objective"][:2]) == pytest.approx(
        [8, 8]
    )
    assert [row["time"] for row in strict(second.out)] == pytest.approx(list(saved["time"]))
    assert Path("p.svg").read_text().startswith("<?xml")
    assert run("compare blocked.toml --methods alm").code == 1


TIED = """
[leader]
variables = { T = { lower = 0, upper = 2 }, units = { size = 2, lower = 1, upper = 3, integer = true } }
maximize = "y - sum(units)"
[follower]
variables = { y = { lower = 0 } }
minimize = "0"
subject_to = { ceiling = "y <= 5 - T", floor = "y >= T" }
"""


def test_a_pessimist_and_points_by_name(run):
    Path("tied.toml").write_text(TIED)
    solved = json.loads(run("solve tied.toml --pessimistic --x0 T=9,units=2,3 --json").out)
    assert solved["pessimistic"] and solved["starts"][0]["x0"][1:] == [2, 3] and "T = 9" in solved["warnings"][0]
    assert [solved["objective"], *solved["x"]] == pytest.approx([0, 2, 1, 1])
    hoped = run("verify tied.toml --x units=1,T=0 --y y=5")
    assert hoped.code == 0 and "at the worst optimal reply the objective is -2" in hoped.out
    assert run("verify tied.toml --x units=1,T=0 --y y=5 --pessimistic").code == 1
    assert "Did you mean 'T'" in run("solve tied.toml --x0 t=1").err and "2 integer" in run("show tied.toml").out
