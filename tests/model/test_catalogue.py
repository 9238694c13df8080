"""The bundled problems, their reference points, and the page that quotes them."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sensbilevel import ModelError, catalogue, load, respond, solve, verify
from sensbilevel.model.files.catalogue import entries, find_entry, find_file, known_names

ENTRIES = entries()
BOLIB = [entry for entry in ENTRIES if entry.group == "bolib"]


def by_name(chosen):
    return pytest.mark.parametrize("entry", chosen, ids=lambda entry: entry.name)


@by_name([entry for entry in ENTRIES if "needs cobra" not in entry.description])  # those need cobra: see tests/cases
def test_entry_describes_its_problem(entry):
    problem = load(entry.name)
    assert (problem.name, problem.n, problem.m) == (entry.name, entry.n, entry.m)
    assert entry.description and entry.source


@by_name([entry for entry in ENTRIES if "x" in entry.reference])
def test_reference_point_is_verified_and_has_the_stated_value(entry):
    certificate = verify(entry.name, entry.reference["x"], entry.reference["y"])
    assert certificate.feasible, certificate.message
    assert certificate.objective == pytest.approx(entry.reference["best"], rel=1e-7, abs=1e-7)


def test_bolib_is_complete_and_the_unscored_say_why():
    unscored = [entry for entry in BOLIB if "best" not in entry.reference]
    assert (len(BOLIB), len(unscored)) == (124, 6)
    assert all(entry.reference["note"].startswith("Not scored: ") for entry in unscored)


def test_the_docs_list_exactly_the_values_that_beat_the_published_ones():
    page = (Path(__file__).parents[2] / "docs" / "reference" / "catalogue.md").read_text(encoding="utf-8")
    listed = {
        name: [float(number) for number in re.findall(r"-?[\d.]+", cells)]
        for name, cells in re.findall(r"^\| (\w+) \| (-?\d.*) \|$", page, re.MULTILINE)
    }
    better = {}
    for entry in BOLIB:
        published, best = (entry.reference.get(key, np.nan) for key in ("published", "best"))
        if published - best > max(1e-3, min(0.01, 0.005 * abs(published))):
            numbers = [published, best, *entry.reference["x"], *entry.reference["y"]]
            better[entry.name] = pytest.approx(numbers, rel=1e-6)
    assert listed == better


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        ("ClarkWesterberg1990", "ClarkWesterberg1990a"),
        ("clark-westerberg-1990A", "ClarkWesterberg1990a"),
        ("Bard_1988_ex1", "Bard1988Ex1"),
        ("Bard_1991_ex1", "Bard1991Ex1"),
        ("Bard_Book_1998", "BardBook1998"),
        ("Dempe_Franke_2011_ex42", "DempeFranke2011Ex42"),
        ("Dempe_Lohse_2011_ex31a", "DempeLohse2011Ex31a"),
        ("Dempe_Lohse_2011_ex31b", "DempeLohse2011Ex31b"),
        ("Outrata_Cervinka_2009", "OutrataCervinka2009"),
        ("Shimizu_Aiyoshi_1981_ex2", "ShimizuAiyoshi1981Ex2"),
        ("steam_reformer", "SteamReformer"),
    ],
)
def test_spellings(spelling, name):
    assert load(spelling).name == find_entry(spelling).name == name


def test_no_two_names_collide():
    assert len({find_file(name) for name in known_names()}) == len(ENTRIES)
    assert len({name.lower() for name in known_names()}) == len(known_names())
    assert find_entry("nothing of the kind") is None


def test_the_table():
    table = catalogue().set_index("name")
    assert len(table) == len(ENTRIES)
    assert table.loc["Dempe1992b", ["n", "m", "published", "best"]].tolist() == [1, 1, 31.25, 28.25]
    assert np.isnan(table.loc["Zlobec2001b", "best"])


def test_listing_and_loading_import_nothing_heavy():
    script = """
import sys
from sensbilevel.model.files.catalogue import entries
entries()
assert not {"casadi", "numpy", "cobra"} & set(sys.modules)
from sensbilevel import load
load("ClarkWesterberg1990")
print(sorted({"pandas", "scipy", "matplotlib", "cobra"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.parametrize(("grid", "best"), [(7, 0.06912707), (16, 0.0708509)])
def test_optimal_control(grid, best):
    """The values come from SLSQP over a primal-dual active-set solution of the follower."""
    result = solve("OptimalControl", parameters={"grid": grid})
    assert result.success
    assert (result.y.size, result.objective) == (2 * grid**2, pytest.approx(best, rel=1e-5))


def test_ridge_tuning_shrinks_the_features_that_carry_no_signal():
    problem = load("RidgeTuning", {"features": 20})
    result = solve(problem)
    assert result.success
    assert result.objective < respond(problem, problem.x0).objective
    signal = np.arange(20) % 5 == 0
    assert result["log_penalty"][~signal].mean() > result["log_penalty"][signal].mean() + 2


@pytest.mark.parametrize(("name", "parameter"), [("OptimalControl", "grid"), ("RidgeTuning", "features")])
@pytest.mark.parametrize("size", [0, 2.5, 10**9])
def test_sizes_are_checked(name, parameter, size):
    with pytest.raises(ModelError, match=f"^{parameter} must be a whole number"):
        load(name, {parameter: size})
