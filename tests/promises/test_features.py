"""What release 729a3c3 wrote about integers, prices, proofs and pessimists opens whole, and is found again."""

import csv
import json
import math
import runpy
import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pytest

import sensbilevel as sb
from sensbilevel.cli import main

FOLDER = Path(__file__).parent / "729a3c3"
RECORDER = runpy.run_path(str(FOLDER.with_name("record_features.py")))
SOLVES = RECORDER["SOLVES"]

each_result = pytest.mark.parametrize("name", SOLVES)


def path_of(name):
    return FOLDER / f"result-{name}.json"


def recorded(path):
    """Read the fields of a saved result with no help from the package."""

    def untag(entry):
        return float(entry["$float"]) if "$float" in entry else entry

    document = json.loads(path.read_text(encoding="utf-8"), object_hook=untag)
    del document["format"], document["format_version"]
    return document


def differences(now, then, place="result"):
    """List the places where `now`, an object or plain data, lacks a value that the document `then` has."""
    if hasattr(now, "to_dict"):  # a table, in which an empty cell reads as NaN
        now = now.astype(object).where(now.notna(), None).to_dict("records")
        then = [{key: None if cell != cell else cell for key, cell in row.items()} for row in then]
    if isinstance(then, dict):
        found = []
        for key, value in then.items():
            field = now[key] if isinstance(now, Mapping) else getattr(now, key)
            found += differences(field, value, f"{place}.{key}")
        return found
    if isinstance(then, list):
        if len(now) != len(then):
            return [place]
        return [one for index, value in enumerate(then) for one in differences(now[index], value, f"{place}[{index}]")]
    if isinstance(then, float) and math.isnan(then):
        return [] if math.isnan(now) else [place]
    return [] if now == then else [place]


@each_result
def test_every_field_is_the_files(name):
    assert differences(sb.Result.load(path_of(name)), recorded(path_of(name))) == []


@each_result
def test_a_result_from_before_stages_has_an_empty_table_of_them(name):
    file, arguments = SOLVES[name]
    old = sb.Result.load(path_of(name)).stages
    new = sb.solve(FOLDER / file, **arguments).stages
    assert "stages" not in recorded(path_of(name))
    assert old.empty and not new.empty
    assert list(old.columns) == list(new.columns)


def test_a_changed_field_is_noticed():
    document = recorded(path_of("prices"))
    document["certificate"]["follower_multipliers"]["equalities"][0] += 1e-9
    document["starts"][0]["evaluations"] += 1
    assert differences(sb.Result.load(path_of("prices")), document) == [
        "result.certificate.follower_multipliers.equalities[0]",
        "result.starts[0].evaluations",
    ]


@each_result
def test_saving_again_loses_nothing(name, tmp_path):
    sb.Result.load(path_of(name)).save(tmp_path / "again.json")
    assert differences(recorded(tmp_path / "again.json"), recorded(path_of(name))) == []


@each_result
def test_a_result_prints_and_plots(name, capsys):
    result = sb.Result.load(path_of(name))
    document = recorded(path_of(name))
    main(["show", str(path_of(name))])
    for report in (str(result), capsys.readouterr().out):
        assert " ".join(document["message"].split()) in " ".join(report.split())
        assert all(variable["name"] in report for variable in document["variables"])
    assert document["status"] in result._repr_html_()
    assert sb.plot(result).axes


@each_result
def test_a_model_solves_to_its_recorded_answer(name):
    file, arguments = SOLVES[name]
    result = sb.solve(FOLDER / file, **arguments)
    then = recorded(path_of(name))
    assert (result.status, result.pessimistic) == (then["status"], then["pessimistic"])
    assert result.proved or not then["proved"]  # a later release may close an open gap
    if not then["success"]:
        assert result.bound == then["bound"]
        return

    assert result.objective == pytest.approx(then["objective"], rel=1e-4)
    assert [*result.x, *result.y] == pytest.approx([*then["x"], *then["y"]], abs=1e-3)
    worst = then["certificate"]["worst_objective"]
    assert result.certificate.worst_objective == pytest.approx(worst, rel=1e-4, abs=1e-6)
    assert result.gap <= then["gap"] + 1e-4


@pytest.mark.parametrize("name", ["prices", "pessimist-prices"])
def test_a_shadow_price_is_kept_and_found_again(name):
    file, arguments = SOLVES[name]
    for result in (sb.Result.load(path_of(name)), sb.solve(FOLDER / file, **arguments)):
        assert -result.follower_multipliers.equalities == pytest.approx([1000])


@pytest.mark.parametrize("name", ["integers", "instance", "switches"])
def test_integers_are_whole(name):
    file, _ = SOLVES[name]
    assert np.array_equal(sb.solve(FOLDER / file).x, recorded(path_of(name))["x"])


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_comparison_resumes_and_loses_nothing(tmp_path):
    copy = shutil.copy(FOLDER / "comparison.csv", tmp_path)
    table = sb.compare(**RECORDER["comparison"](FOLDER), output=copy)
    saved = rows_of(FOLDER / "comparison.csv")
    assert table.attrs["resumed"] == sum(bool(row["time"]) for row in saved) == 9
    for now, then in zip(rows_of(copy), saved, strict=True):
        del then["fingerprint"]
        if then["time"]:
            assert differences(now, then) == []
    assert sb.plot(table).axes


def test_the_comparison_is_found_again():
    table = sb.compare(**RECORDER["comparison"](FOLDER))
    for now, then in zip(table.itertuples(), rows_of(FOLDER / "comparison.csv"), strict=True):
        assert (now.problem, now.method, now.status) == (then["problem"], then["method"], then["status"])
        if now.success:
            assert now.objective == pytest.approx(float(then["objective"]))
