"""Comparisons: equal starts, isolated failures, the CSV file, resuming, and third-party methods."""

import csv
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi as ca
import pandas as pd
import pytest

from sensbilevel import BilevelProblem, Method, Model, ModelError, OptionError, Outcome, compare, register_method, solve
from sensbilevel.methods import registry
from sensbilevel.report.scores import reached_best

PROBLEMS = ["ClarkWesterberg1990a", "Bard1988Ex1"]


def tracking(name="tracking", target=1.0):
    """The follower copies x, and the leader's best is x = target with F = 2."""
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    return BilevelProblem(x=x, y=y, F=(y - target) ** 2 + 2, f=(y - x) ** 2, x_bounds=(-4, 4), name=name)


@pytest.fixture
def plug_in(monkeypatch):
    """Registers, for one test, a method that stays at its start after calling `hook(problem, x0)`."""
    monkeypatch.setattr(registry, "_registered", dict(registry._registered))

    def register(name, hook):
        def prepare(problem, options):
            return lambda x0, y0, monitor: hook(problem, x0) or Outcome(x=x0, y=x0)

        register_method(Method(name, prepare))

    return register


def test_each_row_is_the_solve_with_those_settings():
    table = compare(PROBLEMS, ["alm", "kkt"], multistart=5, seed=3)
    assert list(zip(table["problem"], table["method"])) == [(p, m) for p in PROBLEMS for m in ("alm", "kkt")]
    for row in table.itertuples():
        result = solve(row.problem, method=row.method, multistart=5, seed=3)
        assert (row.status, row.objective, row.iterations) == (result.status, result.objective, result.iterations)
        assert row.follower_gap == result.certificate.follower_gap and row.time > 0


def test_methods_get_the_same_starts(plug_in):
    first, second = [], []
    plug_in("first", lambda problem, x0: first.append(float(x0[0])))
    plug_in("second", lambda problem, x0: second.append(float(x0[0])))
    compare(tracking(), ["first", "second"], multistart=6)
    assert first == second and len(set(first)) == 6


def test_a_crash_loses_no_other_row(plug_in):
    plug_in("fragile", lambda problem, x0: 1 / 0 if problem.name == "a" else None)
    table = compare([tracking("a"), tracking("b")], ["fragile", "alm"])
    assert list(table["success"]) == [False, True, True, True]
    assert table["status"][0] == "failed" and "division by zero" in table["message"][0]


def test_a_method_that_cannot_take_a_problem_says_which_can():
    table = compare("MordukhovichOutrata2007Ex63", ["newton", "qvi-newton"], multistart=5)
    assert table["status"][0] == "unsupported" and "qvi-newton" in table["message"][0]
    assert table["objective"][1] == pytest.approx(-49)


def test_a_missing_extra_costs_only_its_own_rows(monkeypatch):
    monkeypatch.setitem(sys.modules, "cobra", None)
    monkeypatch.setitem(sys.modules, "cobra.io", None)
    table = compare(["EColiEthanol", tracking()], "alm")
    assert list(table["success"]) == [False, True] and "cobra" in table["message"][0]


def test_problems_of_one_name_stay_apart():
    assert list(compare([tracking(), tracking()], "alm")["problem"]) == ["tracking", "tracking (2)"]
    assert list(compare({"mine": tracking()}, "alm")["problem"]) == ["mine"]


def test_parameters_go_to_the_problems_that_have_them():
    model = Model("priced")
    y = model.follower.variable("y")
    model.leader.maximize(y)
    model.follower.minimize((y - model.parameter("price", 1.0)) ** 2)
    table = compare([model, tracking()], "alm", parameters={"price": 7})
    assert list(table["objective"]) == pytest.approx([7, 2]) and list(table["maximize"]) == [True, False]


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"problems": []}, OptionError),
        ({"problems": [tracking(), "Nowhere1999"]}, ModelError),
        ({"methods": []}, OptionError),
        ({"methods": ["alm", "nwton"]}, OptionError),
        ({"options": {"penalty": 3}}, OptionError),
        ({"options": {"alm": {"penalti": 3}}}, OptionError),
        ({"multistart": 0}, OptionError),
        ({"workers": 0}, OptionError),
    ],
)
def test_bad_input_is_refused_before_any_run(tmp_path, arguments, error):
    with pytest.raises(error):
        compare(**{"problems": tracking(), "methods": "alm", **arguments}, output=tmp_path / "c.csv")
    assert not os.listdir(tmp_path)


def test_ctrl_c_keeps_the_finished_rows_and_a_second_call_resumes(plug_in, tmp_path):
    path, seen = tmp_path / "c.csv", []

    def hook(problem, x0):
        seen.append((problem.name, len(pd.read_csv(path)) if path.exists() else 0))
        if len(seen) == 2:
            raise KeyboardInterrupt

    plug_in("spy", hook)
    problems = [tracking(name) for name in "abc"]
    first = compare(problems, "spy", output=path)
    assert list(first["status"]) == ["converged", "interrupted", "interrupted"]
    second = compare(problems, "spy", output=path)
    assert seen == [("a", 0), ("b", 1), ("b", 1), ("c", 2)]
    assert second["success"].all() and second["time"][0] == first["time"][0] and second.attrs["resumed"] == 1
    pd.testing.assert_frame_equal(compare(problems, "spy", output=path), second)


def test_a_file_grows_and_a_row_cut_short_is_run_again(tmp_path):
    path = tmp_path / "c.csv"
    compare([tracking("a"), tracking("b")], "alm", output=path)
    path.write_bytes(path.read_bytes()[:-9])
    assert compare([tracking("b"), tracking("c")], "alm", output=path).attrs["resumed"] == 0
    assert list(pd.read_csv(path)["problem"]) == ["a", "b", "c"]


@pytest.mark.parametrize(
    "change",
    [{"multistart": 2}, {"polish": False}, {"options": {"alm": {"penalty": 3}}}, {"problems": tracking(target=2)}],
)
def test_rows_of_other_settings_are_neither_reused_nor_lost(tmp_path, change):
    arguments = {"problems": tracking(), "methods": "alm", "output": tmp_path / "c.csv"}
    compare(**arguments)
    before = (tmp_path / "c.csv").read_bytes()
    with pytest.raises(OptionError, match="other settings"):
        compare(**arguments | change)
    assert (tmp_path / "c.csv").read_bytes() == before


def test_someone_elses_file_is_left_alone(tmp_path):
    (tmp_path / "c.csv").write_text("T,x\n300,0.1\n")
    with pytest.raises(OptionError, match="cannot be resumed"):
        compare(tracking(), "alm", output=tmp_path / "c.csv")
    assert (tmp_path / "c.csv").read_text() == "T,x\n300,0.1\n"


def test_names_stay_text_in_the_file_and_come_back_unchanged(tmp_path):
    names = ["=1+1", "@SUM(A1)", "'quoted", 'a,"b"\nc', "θ"]
    problems = [tracking(name) for name in names]
    compare(problems, "alm", output=tmp_path / "c.csv")
    with open(tmp_path / "c.csv", newline="", encoding="utf-8") as file:
        assert [row["problem"] for row in csv.DictReader(file)] == ["'=1+1", "'@SUM(A1)", "''quoted", *names[3:]]
    again = compare(problems, "alm", output=tmp_path / "c.csv")
    assert list(again["problem"]) == names and again.attrs["resumed"] == len(names)


def test_workers_and_executors_give_the_serial_table(plug_in):
    plug_in("stay", lambda problem, x0: None)

    def table(**parallel):
        return compare(PROBLEMS, ["alm", "kkt", "stay"], multistart=3, **parallel).drop(columns="time")

    serial = table()
    pd.testing.assert_frame_equal(table(workers=2), serial)
    with ThreadPoolExecutor(2) as threads:
        pd.testing.assert_frame_equal(table(executor=threads), serial)


def test_a_dead_worker_costs_only_its_own_run(plug_in):
    plug_in("deadly", lambda problem, x0: os._exit(1) if problem.name == "b" else None)
    table = compare([tracking(name) for name in "abcd"], "deadly", workers=2)
    assert list(table["status"]) == ["converged", "failed", "converged", "converged"]


def test_the_documented_method_works_through_an_entry_point(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "guides" / "comparing.md").read_text(encoding="utf-8")
    source = next(block for block in re.findall(r"```python\n(.*?)```", page, re.S) if "METHOD = " in block)
    (tmp_path / "compass_search.py").write_text(source, encoding="utf-8")
    about = tmp_path / "compass_search-1.0.dist-info"
    about.mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: compass-search\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text("[sensbilevel.methods]\ncompass = compass_search:METHOD\n")
    line = "compare ClarkWesterberg1990 --methods compass --multistart 4 --no-polish --option step=0.5 --json"
    done = subprocess.run(
        [sys.executable, "-m", "sensbilevel", *line.split()],
        capture_output=True,
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])},
    )
    (row,) = json.loads(done.stdout)
    assert (row["method"], row["success"]) == ("compass", True) and row["objective"] == pytest.approx(5, abs=1e-6)


def indifferent():
    """The follower takes any y in [0, 1]. The optimist's value is 0, and the pessimist's is 1."""
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    return BilevelProblem(x=x, y=y, F=(x - 1) ** 2 + y, f=0 * y, y_bounds=(0, 1), x_bounds=(0, 2), name="ties")


def test_a_pessimistic_comparison_has_the_pessimists_values(tmp_path, plug_in):
    plug_in("stay", lambda problem, x0: None)
    arguments = {"methods": ["alm", "stay"], "pessimistic": True, "output": tmp_path / "runs.csv"}
    table = compare(indifferent(), **arguments)
    assert table["objective"][0] == pytest.approx(1) and table["status"][1] == "unsupported"
    assert table["pessimistic"].all() and compare(indifferent(), **arguments).attrs["resumed"] == 1
    with pytest.raises(OptionError, match="holds a pessimistic run of alm"):
        compare(indifferent(), "alm", output=tmp_path / "runs.csv")
    with pytest.raises(OptionError, match="pessimistic must be True or False"):
        compare(indifferent(), pessimistic="no")

    both = pd.concat([table[:1], compare(indifferent(), "kkt")])
    assert list(both["objective"]) == pytest.approx([1, 0], abs=1e-6) and reached_best(both).all()


def test_a_file_without_the_column_is_optimistic(tmp_path):
    path = tmp_path / "runs.csv"
    compare(indifferent(), "alm", output=path)
    pd.read_csv(path).drop(columns="pessimistic").to_csv(path, index=False)
    with pytest.raises(OptionError, match="holds an optimistic run of alm"):
        compare(indifferent(), "alm", pessimistic=True, output=path)
    assert compare(indifferent(), "alm", output=path).attrs["resumed"] == 1
