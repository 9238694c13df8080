"""The `for_all` and the `least_squares` of a TOML file, and how the commands show them."""

import json
import random

import numpy as np
import pytest

from sensbilevel import ModelError, load
from sensbilevel.cli import main
from sensbilevel.model.files import catalogue

ROBUST = """
[parameters]
most = 12

[definitions]
total = "sum(upsets.feed)"

[leader]
variables.volume = { lower = 1, upper = 40 }
minimize = "volume"

[for_all.upsets]
variables.feed = { size = 2, lower = 8, upper = "most", unit = "t/h" }
subject_to = "total <= 22"
recourse.T = { lower = 320, upper = 380 }
require.cooling = "total*(T - 300) <= 100*volume"
require.balance = "T == 30*feed[0]"

[for_all.outages]
variables.feed = { binary = true }
require = ["volume >= 5*feed"]
"""

FIT = """
[parameters]
measured = [1, 2]
error = 0.5

[leader]
variables = ["x"]
least_squares = ["y - measured", "x - 4"]
sigma = ["error", 2]

[follower]
variables.y = { size = 2 }
minimize = "sumsqr(y - x)"
"""


def rows_at(constraint, *point):
    return [np.ravel(output.full()).tolist() for output in constraint.function(*point)[:2]]


def test_several_for_alls_and_no_follower(write):
    problem = load(write(ROBUST), {"most": 13})
    upsets, outages = problem._robust
    assert (problem.n, problem.m) == (1, 0)
    assert upsets.case.bounds.upper.tolist() == [13, 13] and upsets.recourse.bounds.lower.tolist() == [320]
    assert list(upsets.requirements.names) == ["cooling", "balance"]
    assert rows_at(upsets, 2, [9, 10], 330) == [[-3], [370, 60]]
    assert rows_at(outages, 2, 1, []) == [[], [3]] and outages.case.integer.all()


def test_a_for_all_may_use_a_followers_variable(write):
    text = ROBUST.replace("5*feed", "y*feed") + '[follower]\nvariables = ["y"]\nminimize = "(y - volume)^2"'
    assert rows_at(load(write(text))._robust[1], [2, 7], 1, []) == [[], [5]]


@pytest.mark.parametrize(
    ("sigma", "objective"),
    [('sigma = ["error", 2]', 16 + 36 + 1), ("sigma = [1, 3, 4]", 4 + 1 + 0.25), ("sigma = 2", 17 / 4), ("", 17)],
)
def test_least_squares(sigma, objective, write, values):
    problem = load(write(FIT.replace('sigma = ["error", 2]', sigma)))
    assert values(problem, 2, [3, 5])[0] == pytest.approx(objective)


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (ROBUST, "[for_all.outages]", "[for_all]", r"as in \[for_all.upsets\]"),
        (ROBUST, "[for_all.outages]", "[forall.outages]", "Did you mean 'for_all'"),
        (ROBUST, "subject_to", "set", "for_all.upsets: unknown key 'set'. Did you mean 'subject_to'"),
        (ROBUST, "require = ", "subject_to = ", "for_all.outages: nothing is required"),
        (ROBUST, "require = ", "maximize = ", r"belongs under \[leader\] or \[follower\]"),
        (ROBUST, "require = ", "[reference]\nrequire = ", r"Move it above \[reference\]"),
        (ROBUST, "require = ", "[for_all.outages.recourse]\nrequire = ", "Move its line above"),
        (ROBUST, "variables.feed = { binary = true }", "", "for_all.outages: nothing varies"),
        (ROBUST, "minimize", 'require = "volume >= 1"\nminimize', r"belongs under \[for_all.NAME\]"),
        (ROBUST, "upsets.feed", "feed", "Say whose: upsets.feed or outages.feed"),
        (ROBUST, '"volume"', '"volume + total"', "'feed' belongs to for_all 'upsets'"),
        (ROBUST, "100*volume", "100*volum", r"for_all\.upsets\.require\.cooling: .*Did you mean 'volume'"),
        (ROBUST, "upper = 380", 'upper = "volume"', r"for_all\.upsets\.recourse\.T\.upper: "),
        (ROBUST, "total <= 22", "total <= T", "uses its recourse"),
        (ROBUST, ">= 5", "== 5", "has no recourse"),
        (ROBUST, "size = 2", "size = 1_000_000", "limit of 250,000"),
        (FIT, "least_squares", "minimize", "sigma belongs to least_squares"),
        (FIT, "minimize", "least_squares", r"belongs under \[leader\]"),
        (FIT, "sigma", 'minimize = "x"\nsigma', "both minimize and least_squares"),
        (FIT, '"error", 2', '"eror", 2', r"leader\.sigma: .*Did you mean 'error'"),
        (FIT, '"error", 2', '"error", 0', "positive"),
        (FIT, '"error", 2', '"x", 2', "only numbers and this model's parameters"),
    ],
    ids=lambda text: text.strip()[:24],
)
def test_faults_name_the_file_and_the_place(text, old, new, message, write):
    assert old in text
    path = write(text.replace(old, new))
    with pytest.raises(ModelError, match=message) as caught:
        load(path)
    assert str(caught.value).startswith(str(path))


@pytest.mark.parametrize("text", [ROBUST, FIT], ids=["for_all", "fit"])
def test_damaged_files_load_or_raise_a_model_error(text, write):
    generator = random.Random(0)
    lines = text.splitlines()
    wrong_values = ["true", "[]", "{}", "1979-05-27", '""', "3", "[[1]]", '["a"]', "[{}]", "{ a = 1 }", "[true]", "nan"]
    loaded = 0
    for _ in range(150):
        at = generator.choice([number for number, line in enumerate(lines) if " = " in line])
        damaged = f"{lines[at].partition(' = ')[0]} = {generator.choice(wrong_values)}"
        path = write("\n".join([*lines[:at], damaged, *lines[at + 1 :]]))
        try:
            loaded += load(path).n
        except ModelError as error:
            assert str(error).startswith(str(path))
    assert 0 < loaded < 150


def test_the_catalogue_lists_a_model_without_a_follower(write):
    entry = catalogue._read_entry(write(ROBUST))
    assert (entry.n, entry.m) == (1, 0)


def test_show(write, capfd):
    path = str(write(ROBUST))
    assert main(["show", path]) == 0
    lines = [" ".join(line.split()) for line in capfd.readouterr().out.splitlines()]
    assert {"feed case of upsets 2 8 12 8 t/h", "For all: outages", "require cooling", "with recourse T"} <= set(lines)
    assert "Follower" not in lines
    assert main(["show", path, "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["for_all"]["upsets"]["require"] == ["cooling", "balance"]
