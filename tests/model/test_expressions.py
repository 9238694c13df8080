"""The expression language of .toml files."""

import math

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sensbilevel import ModelError
from sensbilevel.model.files.expressions import MAX_NESTING, Reader

x, v = ca.SX.sym("x"), ca.SX.sym("v", 3)
SEEDED = settings(derandomize=True, max_examples=300, deadline=None, database=None)


def reader():
    reader = Reader()
    for name, value in {"x": x, "v": v, "A": ca.SX([[1, 2, 3], [4, 5, 6]]), "lambda": 2 * x, "μ": 5 * x}.items():
        reader.define(name, value)
    return reader


def evaluate(expression):
    return ca.Function("value", [x, v], [expression])(2, [3, 5, 7]).full().squeeze().tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -4),
        ("x^3^2", 512),
        ("x**-1*4", 2),
        ("12/x/3 - 1 - 1", 0),
        ("1 - -x", 3),
        (".5e1 + 2. + 1_000", 1007),
        ("v[0] + v[-1]", 10),
        ("v[1:] - v[:2]", [2, 2]),
        ("[x, v[0:2]]*2", [4, 6, 10]),
        ("A @ v", [34, 79]),
        ("[1, 0] @ A @ v + v @ v", 34 + 83),
        ("A[1, 2] + A[0][1] + sum(A[:, 0])", 13),
        ("transpose(A) @ [1, 1]", [5, 7, 9]),
        ("sum(v) + prod(v) + sumsqr(v) + dot(v, [1, 0, 0])", 15 + 105 + 83 + 3),
        ("min(v) + max(x, 1, 9) + abs(-x)", 14),
        ("max(v, 4)", [4, 5, 7]),
        ("ln(exp(x)) + log10(100) + cos(pi) + sqrt(x)", 3 + math.sqrt(2)),
        ("lambda + \u00b5", 14),
        ("3\u00d7x² \u2212 x⁻¹\u00a0+ ½", 12),
        ("x +\n 1", 3),
    ],
)
def test_values(text, expected):
    assert evaluate(reader().expression(text)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 <= x <= 9", [(False, -2), (False, -7)]),
        ("v ≥ x", [(False, [-1, -3, -5])]),
        ("x = 5", [(True, -3)]),
        ("x^2 >= 0", [(False, -4)]),
        ("0*x <= 1", []),
    ],
)
def test_constraints(text, expected):
    assert [(rows.equality, evaluate(rows.left - rows.right)) for rows in reader().constraint(text)] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x <= 1", "write 2*x"),
        ("2(x + 1) <= 1", "write 2*(...)"),
        ("x(x + 1) <= 1", "x*(...)"),
        ("xv <= 1", "x*v"),
        ("v1 <= 1", "v[0], v[1]"),
        ("lamda <= 1", "Did you mean 'lambda'"),
        ("sqr(x) <= 1", "Did you mean 'sqrt'"),
        ("exp(x, 1) <= 1", "takes 1 argument"),
        ("0,5*x <= 1", "decimals with a point"),
        ("(x + 1 <= 1", "unexpected '<='"),
        ("x <= (1", "not closed"),
        ("x <=", "found the end"),
        ("x < 1", "strict"),
        ("x != 1", "!="),
        ("0 <= x >= 1", "one sign"),
        ("x >= 0 and x <= 1", "on its own"),
        ("x + 1", "needs <=, >= or =="),
        ("2 <= 1", "can never hold"),
        ("v[3] <= 1", "from 0 to 2"),
        ("v[1:9] <= 1", "out of range"),
        ("v[x] <= 1", "whole number"),
        ("v <= [1, 2]", "3 entries and 2 entries"),
        ("v @ A <= 1", "do not fit"),
        ("x/0 <= 1", "division by zero"),
        ("log(-1) <= x", "undefined"),
        ("1e999 <= x", "too large"),
        ("x <= inf", "open"),
        ("9^9^9^9 <= x", "limit of 10,000"),
        ("10^400 <= x", "overflow"),
        ("(" * 10_000 + "x", "deeper than the limit"),
        ("-" * 10_000 + "x", "deeper than the limit"),
        ("x^" * 10_000 + "x", "deeper than the limit"),
        ("__import__('os') <= 1", "unknown function"),
        ("x.real <= 1", "unexpected '.'"),
        ("[x for x in v] <= 1", "not part of the language"),
    ],
    ids=lambda text: text[:24],
)
def test_faults_are_named_and_quoted(text, message):
    with pytest.raises(ModelError) as caught:
        reader().constraint(text)
    assert message in str(caught.value)
    assert text[:4] in str(caught.value)
    assert len(str(caught.value)) < 400


def test_long_sums_and_the_deepest_nesting_load():
    assert evaluate(reader().expression(" + ".join(f"{k}*x" for k in range(10_000)))) == 9_999 * 10_000
    assert evaluate(reader().expression("abs(" * (MAX_NESTING - 1) + "x" + ")" * (MAX_NESTING - 1))) == 2


def _joined(parts):
    return st.one_of(
        st.tuples(parts, st.sampled_from([" + ", " - ", "*", "/"]), parts).map("".join),
        st.tuples(st.sampled_from(["({})", "-{}", "sin({})", "abs({})", "({})**2", "x**-sin({})"]), parts).map(
            lambda pair: pair[0].format(pair[1])
        ),
    )


@SEEDED
@given(st.recursive(st.sampled_from(["x", "v[0]", "v[-1]", "1.5", "0.25", "3"]), _joined, max_leaves=12))
def test_agrees_with_python(text):
    try:
        expected = eval(text, {"x": 2.0, "v": [3.0, 5.0, 7.0], "sin": math.sin})  # the test's own text
    except ZeroDivisionError:
        return
    assert evaluate(reader().expression(text)) == pytest.approx(expected, rel=1e-9, abs=1e-9)


PIECES = [*"xvA()[],:+-*/^@<>=!. 012e_²≤'", "**", "<=", "sum(", "min(", "dot(", "prod(", "transpose(", "1e308", "[0]"]


@SEEDED
@given(st.one_of(st.lists(st.sampled_from(PIECES), max_size=14).map("".join), st.text(max_size=20)))
def test_any_text_gives_rows_or_a_model_error(text):
    try:
        rows = reader().constraint(f"{text} <= x")
    except ModelError as error:
        assert str(error).startswith("in ")
    else:
        assert all(np.size(evaluate(block.left - block.right)) == block.left.size1() for block in rows)
