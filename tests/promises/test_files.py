"""The files of a release open, whole, in every later one."""

import csv
import json
import shutil
from contextlib import nullcontext
from dataclasses import field, make_dataclass, replace

import casadi as ca
import pandas as pd
import pytest

import sensbilevel as sb

RECORDING_CASADI = "3.8.2"  # under another, a row of 0.1.0 resumes with a warning
pytestmark = [] if ca.__version__ != RECORDING_CASADI else pytest.mark.filterwarnings("error:.*cannot confirm")


def holds(now, then):
    """Whether `now` has all that `then` has. It may have more keys."""
    if isinstance(then, dict):
        return isinstance(now, dict) and all(key in now and holds(now[key], item) for key, item in then.items())
    if isinstance(then, list):
        return isinstance(now, list) and len(now) == len(then) and all(map(holds, now, then))
    return now == then


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return [{key: cell for key, cell in row.items() if key != "fingerprint"} for row in csv.DictReader(file)]


@pytest.fixture
def resume(release, record, tmp_path):
    def resume(name, **changes):
        shutil.copy(release / name, tmp_path)
        return sb.compare(**record.comparisons(release)[name] | changes, output=tmp_path / name)

    return resume


@pytest.mark.parametrize(
    ("name", "method", "parameters", "best"),
    [
        ("market.toml", "alm", {"demand": 18}, 27),
        ("game.toml", "qvi-newton", {}, 12),
        ("inequality.toml", "qvi-newton", {}, -49),
        ("plants.py", "alm", {"plants": 4, "cost": 1}, 50),
    ],
)
def test_a_model_file_gives_its_optimum(release, name, method, parameters, best):
    result = sb.solve(release / name, method=method, parameters=parameters, multistart=10)
    assert result.success and result.objective == pytest.approx(best, abs=1e-4)


def test_a_model_file_keeps_its_names_and_bounds(release):
    problem = sb.load(release / "market.toml")
    assert (problem.name, problem.leader_sign, problem.parameters["demand"]) == ("Market", -1, 12)
    assert [*problem.x0, *problem.x_bounds[1], *problem.y_bounds[1]] == [1, 12, 8, float("inf")]
    assert (list(problem.labels.y), list(problem.labels.h)) == (["y[0]", "y[1]"], ["balance"])


@pytest.mark.parametrize("name", ["market", "game", "unverified"])
def test_a_result_loses_nothing(release, name, tmp_path):
    path = release / f"result-{name}.json"
    result, then = sb.Result.load(path), json.loads(path.read_text())
    result.save(tmp_path / "again.json")
    del then["format_version"]
    assert holds(json.loads((tmp_path / "again.json").read_text()), then)
    assert result.success == then["success"] and len(result.starts) == len(then["starts"])
    assert then["status"] in str(result) and sb.plot(result).axes


@pytest.mark.parametrize("name", ["defaults.csv", "settings.csv"])
def test_a_comparison_resumes_and_loses_nothing(release, resume, name, tmp_path):
    saved = pd.read_csv(release / name, float_precision="round_trip")
    table, ran = resume(name), saved["time"].notna()
    assert table.attrs["resumed"] == ran.sum() and list(table["time"][ran]) == list(saved["time"][ran])
    rows = zip(rows_of(tmp_path / name), rows_of(release / name), strict=True)
    assert all(holds(now, then) for now, then in rows if then["time"])
    assert sb.plot(saved).axes


def test_a_comparison_resumes_under_another_casadi(release, resume, monkeypatch):
    monkeypatch.setattr(ca, "__version__", "99.0")
    monkeypatch.setattr(ca.Function, "serialize", lambda self: "another format")
    with pytest.warns(UserWarning, match="cannot confirm") if release.name == "0.1.0" else nullcontext():
        assert resume("settings.csv").attrs["resumed"] == 3
    with pytest.raises(sb.OptionError):
        resume("settings.csv", seed=8)


def test_a_comparison_resumes_when_options_gain_fields_and_defaults(resume, record):
    added = [("added", int, field(default=1)), ("max_iterations", int, field(default=99))]
    alm = replace(record.stay(make_dataclass("AlmOptions", added, bases=(sb.AlmOptions,), frozen=True)), name="alm")
    stay = record.stay(make_dataclass("Later", [("step", float, 1.0), ("added", int, 1), ("rate", float, 2.0)]))
    assert resume("settings.csv", methods=[alm, "newton", stay]).attrs["resumed"] == 3


@pytest.mark.skipif(ca.__version__ != RECORDING_CASADI, reason="only the recording CasADi can confirm these rows")
@pytest.mark.parametrize("change", [{"parameters": {"demand": 19}}, {"options": None}, {"polish": True}])
def test_a_comparison_is_not_resumed_for_another_run(resume, change):
    with pytest.raises(sb.OptionError):
        resume("settings.csv", **change)
