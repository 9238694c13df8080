"""Model files in Python, and what `load` makes of other sources."""

import multiprocessing
import operator
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest

from sensbilevel import ModelError, OptionError, load
from sensbilevel.model.files.loading import custom_plot

BUILD = """
import casadi as ca
from sensbilevel import Model

def build(size=2, flip=False):
    model = Model()
    weight = model.parameter("weight", [1.0] * size)
    price = model.parameter("price", 3.0)
    y = model.follower.variable("y", size=size, unit="°C")
    model.leader.minimize((-1 if flip else 1) * price * ca.dot(weight, y))
    model.follower.minimize(ca.sumsqr(y))
    return model
"""


def test_build_arguments_and_declared_parameters_mix(write, values):
    problem = load(write(BUILD, "plant.py"), {"size": 3.0, "price": 2})
    assert (problem.name, values(problem, [], [1, 1, 1])[0]) == ("plant", 6)
    changed = problem.with_parameters({"size": "4", "flip": "true"})
    assert values(changed, [], [1, 1, 1, 1])[0] == -8
    assert (changed.parameters["size"], changed.parameters["price"]) == (4, 2)
    for bad, message in [({"sise": 1}, "Did you mean 'size'"), ({"size": "x"}, "number"), ({"flip": 7}, "true or")]:
        with pytest.raises(OptionError, match=message):
            problem.with_parameters(bad)


def test_a_pickled_problem_is_rebuilt_in_a_spawned_worker(write, monkeypatch):
    path = write(BUILD, "plant.py")
    monkeypatch.chdir(path.parent)
    problem = load("plant.py", {"price": 5})
    monkeypatch.chdir(path.parent.parent)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        rebuilt = pool.submit(operator.methodcaller("with_parameters", {"size": 5}), problem).result()
    assert (rebuilt.m, rebuilt.parameters["price"]) == (5, 5)


def test_build_with_open_keywords_gets_them_all_and_a_misspelt_one_is_noticed(write):
    path = write(
        BUILD.replace("size=2, flip=False):", "**given):\n    size, flip = given.get('size', 2), False"), "p.py"
    )
    assert load(path).m == 2
    problem = load(path, {"size": 3, "price": 7})
    assert (problem.m, problem.parameters["price"]) == (3, 7)
    assert load(path).with_parameters({"size": 4}).m == 4
    with pytest.raises(OptionError, match="Did you mean 'size'"):
        load(path, {"sise": 3})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(encoding, write):
    assert load(write(BUILD.replace("\n", "\r\n").encode(encoding), "p.py")).labels.variables[0].unit == "°C"


def test_runs_like_a_script_but_not_as_main_and_leaves_no_trace(write):
    write("SIZE = 6", "neighbour_of_a_model.py")
    extra = """
from dataclasses import dataclass
from neighbour_of_a_model import SIZE

@dataclass
class Plant:
    size: "int"

model = build(Plant(SIZE).size)
del build
if __name__ == "__main__":
    raise SystemExit
"""
    before = list(sys.path)
    assert load(write(BUILD + extra, "p.py")).m == 6
    assert sys.path == before
    del sys.modules["neighbour_of_a_model"]


def test_custom_plot(write):
    assert custom_plot(load(write(BUILD, "p.py"))) is None
    assert custom_plot(load("Bard1988Ex1")) is None
    two = load(write(BUILD + "def plot(result, figure): figure.append(result)", "p.py"))
    three = load(write(BUILD + "def plot(result, figure, problem): figure.append(problem.m)", "q.py"), {"size": 4})
    drawn = []
    for problem in (two, pickle.loads(pickle.dumps(three))):
        custom_plot(problem)("result", drawn)
    assert drawn == ["result", 4]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("return model", "pass", r"p\.py: build\(\) returned NoneType"),
        ("def build", "def make", "neither `model` nor `build"),
        ("return model", "return modle", r"p\.py, line 12: NameError"),
        ("return model", "return (", r"p\.py, line 12: SyntaxError"),
        ("return model", "raise SystemExit", "line 12: the file ends the program"),
        ("return model", "model.leader.minimize(0)", "line 12: The objective of the leader is already set"),
        ("return model", "model.leader.subject_to(0 <= y[0] <= 1)", "line 12: .*Give two constraints"),
        ("ca.sumsqr(y)", "__import__('math').exp(y[0])", r"p\.py: .*casadi\.exp"),
    ],
)
def test_faults_name_the_file_and_the_line(old, new, message, write):
    with pytest.raises(ModelError, match=message):
        load(write(BUILD.replace(old, new), "p.py"))


def test_sources_that_cannot_be_loaded(write, tmp_path):
    write("", "plant.toml")
    for source, message in [
        ("ClarkWesterburg", "Did you mean 'ClarkWesterberg1990'"),
        ("", "Unknown problem"),
        ("x" * 10_000, "Unknown problem"),
        ("x" * 10_000 + ".toml", "cannot be read"),
        ("nul\0.toml", "cannot be read"),
        (tmp_path / "plnat.toml", "no such file. Did you mean 'plant.toml'"),
        (tmp_path / "plant", "Did you mean the file"),
        (write("", "plant.txt"), "ends in .toml or .py"),
        (tmp_path, "is a folder"),
        (None, "A problem is a Model"),
    ]:
        with pytest.raises(ModelError, match=message):
            load(source)
