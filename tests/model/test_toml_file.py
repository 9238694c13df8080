"""Model files in TOML, clean and as people save and type them."""

import codecs
import random
from pathlib import Path

import numpy as np
import pytest

from sensbilevel import ModelError, QVIProblem, load

FIXTURE = Path(__file__).parent / "data" / "format1.toml"
CLEAN = FIXTURE.read_text(encoding="utf-8")


def assert_is_the_market(problem, values):
    assert values(problem, 2, [1, 3]) == [-13, [-1.75], [], -12, [-1, -1], [-2.5]]
    assert np.array_equal(problem.x_bounds, [[0], [12.5]])
    assert np.array_equal(problem.y_bounds, [[-1.5, -1.5], [4, np.inf]])
    assert (problem.x0.tolist(), problem.leader_sign, problem.follower_sign) == ([1.5], -1, -1)


def test_format_1(values):
    problem = load(FIXTURE)
    assert_is_the_market(problem, values)
    assert (problem.name, problem.labels.variables[0].unit) == ("Market", "t/h")
    assert list(problem.labels.g) == ["y[0] >= 0", "y[0] <= x"]
    assert load(str(FIXTURE), {"demand": 20}).x_bounds[1] == 20


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(encoding, newline, write, values):
    text = CLEAN.replace("t/h", "m³/h").replace("price", "coût").replace("] - y", "] \u2013 y").replace("\n", newline)
    problem = load(write(text.encode(encoding)))
    assert_is_the_market(problem, values)
    assert problem.labels.variables[0].unit == "m³/h"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("maximize", "maximise"),
        ("maximize", "Maximize"),
        ("[leader]", "[Leader]"),
        ("subject_to", '"subject to"'),
        ("-", "\u2212"),
        ("<=", "≤"),
        (" ", "\u00a0"),
        ("^2", "²"),
        ("^", "**"),
        ("==", "="),
        ('"price*x"', "\u201cprice*x\u201d"),
        ("demand", "需要"),
        ("demand", "मांग"),
        ("price", "lambda"),
        ("cost", "λ"),
        ("price", "pi"),
        ('["x >= 0.25"]', '"x >= 0.25"'),
        ('["x >= 0.25"]', '{ floor = "x >= 0.25" }'),
        ("[0.5, 1.5]", '[.5, "3/2"]'),
        ("[4, inf]", '[4., "inf"]'),
        ("[4, inf]", "[4, Inf]"),
        ("size = 2, ", "\n  size = 2.0,  # plants\n  "),
        ('"t/h" } }', '"t/h", },\n}'),
    ],
)
def test_as_people_type_it(old, new, write, values):
    assert old in CLEAN
    assert_is_the_market(load(write(CLEAN.replace(old, new))), values)


def test_non_ascii_variables_keep_their_names(write):
    text = '[leader]\nminimize = "Δp"\n[follower]\nvariables = { Δp = {}, in = {} }\nminimize = "(Δp - in)^2"'
    problem = load(write(text, "drop.TOML"))
    assert (problem.name, problem.n, list(problem.labels.y)) == ("drop", 0, ["Δp", "in"])


def test_a_game(write):
    problem = load(
        write("""
        [leader]
        variables = ["x"]
        minimize = "x"
        [followers.first]
        variables.a = {}
        maximize = "(12 - x - a - b)*a"
        [followers.second]
        variables.b = {}
        maximize = "(12 - x - a - b)*b"
        """)
    )
    assert isinstance(problem, QVIProblem)
    assert problem.operator(6, [2, 2]).nonzeros() == [0, 0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2\nnew_key = 1", "format 2.*Upgrade"),
        ("format = 1", 'format = "1"', "format: expected"),
        ("source", "sorce", "unknown key 'sorce'. Did you mean 'source'"),
        ("[follower]", "[folower]", "Did you mean 'follower'"),
        ('subject_to = ["x', 'constraints = ["x', "leader: unknown key 'constraints'. Did you mean 'subject_to'"),
        ("lower = 0", "lowr = 0", "leader.variables.x: Unknown key 'lowr'. Did you mean 'lower'"),
        ("lower = 0", "domain = 1", "set 'integer' or 'binary'"),
        ("lower = 0", 'test_point = "s"', "Unknown key 'test_point'"),
        ("lower = 0", "lower = 13", "bounds of x are crossed"),
        ("lower = 0", "lower = nan", "leader.variables.x: .*NaN"),
        ("lower = 0", "lower = true", "must be a number"),
        ("lower = -1.5", 'lower = "x"', "follower.variables.y.lower: .*subject_to"),
        ("start = 1.5", "start = 1,5", "line 16.*decimals with a point"),
        ("[4, inf]", "[4, 5, 6]", "3 entries, but the variable has 2"),
        ("size = 2", "size = 2.5", "whole number"),
        ("size = 2", "size = 1_000_000_000_000", "limit of 250,000"),
        ("{ x = {", '{ "flow rate" = {', "cannot be a name"),
        ("{ y = {", "{ x = {", "declared twice"),
        ('"price*x"', '"2x"', r"leader\.maximize: in '2x', .*2\*x"),
        ('"price*x"', "price*x", "line 17.*expressions in quotes"),
        ('"price*x"', '"y"', "leader.maximize: .*vector"),
        ('"price*x"', '"x"\nminimize = "x"', "both minimize and maximize"),
        ('"price*x"', '"x"\nmaximise = "x"', "given twice"),
        ('"price*x"', '"x"\nmaximize = "x"', "only once"),
        ('maximize = "price*x"', "", "leader: the objective is missing"),
        ("== 0.5", "== z", r"follower\.subject_to\[1\]: in 'y\[0\] - y\[1\] == z', unknown name 'z'"),
        ('"x >= 0.25"', "true", "expected a comparison in quotes"),
        ("demand - x", "price - x", "definitions.price: .*not defined yet"),
        ("12.5", "inf", "parameters.demand: .*infinite"),
        ("12.5", "1" + "0" * 5000, "limit of 1,000 characters"),
        ("[4, inf]", '["cost", 1]', "y.upper: each entry of the list must be one number"),
        ("[0.5, 1.5]", "[[1, 2], [3]]", "parameters.cost: .*list of numbers"),
        ("[0.5, 1.5]", "[" * 100_000, "nested deeper"),
        ("[0.5, 1.5]", "[" + "1," * 250_000, "limit of 250,000 values"),
        ("cost =", "a." * 100 + "b =", "nested deeper"),
        ("note =", "subject_to =", r"Move it above \[reference\]"),
        ('maximize = "price*x"', 'name = "late"', "belongs at the top"),
    ],
    ids=lambda text: text[:24],
)
def test_faults_name_the_file_and_the_place(old, new, message, write):
    assert old in CLEAN
    path = write(CLEAN.replace(old, new))
    with pytest.raises(ModelError, match=message) as caught:
        load(path)
    assert str(caught.value).startswith(str(path))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", r"no \[leader\]"),
        (b"PK\x03\x04" + b"zip" * 9, "not a text file"),
        (codecs.BOM_UTF16_LE + b"a", "not valid utf-16"),
        (b"#" * (4 * 2**20 + 1), "limit of 4 MiB"),
        ('name = "表"'.encode("cp932"), "save it as UTF-8"),
    ],
    ids=["empty", "archive", "cut", "huge", "Shift JIS"],
)
def test_files_that_are_not_models(content, message, write):
    with pytest.raises(ModelError, match=message):
        load(write(content))


def test_definitions_cannot_multiply_without_limit(write):
    doubling = "\n".join(f'd{k + 1} = "[d{k}, d{k}]"' for k in range(60))
    with pytest.raises(ModelError, match="limit of 5,000,000 operations"):
        load(write(CLEAN.replace("[definitions]", f'[definitions]\nd0 = "x"\n{doubling}')))


def test_damaged_files_load_or_raise_a_model_error(write):
    generator, loaded = random.Random(0), 0
    pieces = [*"\"'[]{}=,.#\n-x0", "", "true", "[]", "{}", "1979-05-27", '""', "é", "\u201c"]
    for _ in range(400):
        at = generator.randrange(len(CLEAN))
        path = write(CLEAN[:at] + generator.choice(pieces) + CLEAN[at + generator.choice([0, 1, 1, 6]) :])
        try:
            loaded += load(path).m > 0
        except ModelError as error:
            assert str(error).startswith(str(path))
    assert 0 < loaded < 400
