"""Arrays, sparse matrices and pandas objects in expressions, held to what NumPy and pandas compute from numbers."""

import copy
import operator

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from sensbilevel import BilevelProblem, Model, ModelError, OptionError, solve

PLANTS = ["north", "south", "west"]
MARKETS = ["a", "b"]
ARCS = pd.MultiIndex.from_tuples([("a", "b"), ("b", "c"), ("a", "c")])
DAYS = pd.date_range("2030-01-01", periods=3)
VALUES = {
    "x": 1.5,
    "y": pd.Series([2.0, 3.0, 7.0], PLANTS),
    "z": pd.Series([0.5, 0.25, 4.0], PLANTS),
    "u": np.array([11.0, 13.0, 17.0]),
    "Y": pd.DataFrame([[1.0, 2.0], [4.0, 8.0], [16.0, 32.0]], PLANTS, MARKETS),
    "flow": pd.Series([1.0, 10.0, 100.0], ARCS),
    "stock": pd.Series([5.0, 7.0, 19.0], DAYS),
    "built": pd.Series([6.0, 9.0], [2030, 2040]),
}
# A rotation, unlike a swap, is not its own inverse.
ROTATED = pd.Series({"south": 2.5, "west": 9.0, "north": 1.0})
DATA = {
    "np": np,
    "ca": ca,
    "pd": pd,
    "sp": sp,
    "s": ROTATED,
    "c": np.array([1.0, -2.0, 5.0]),
    "A": np.array([[1.0, 0.0, 2.0], [0.0, -3.0, 4.0]]),
    "D": pd.DataFrame({"b": 10 * ROTATED, "a": ROTATED + 1}),
    "price": pd.Series({"b": 3.0, "a": 7.0}),
    "PLANTS": PLANTS,
    "MARKETS": MARKETS,
    "DAYS": DAYS,
}

kinds = pytest.mark.parametrize("kind", [ca.SX, ca.MX])
pytestmark = pytest.mark.filterwarnings("error")


def declared(kind):
    model = Model(symbol=kind)
    symbols = {}
    for name, value in VALUES.items():
        if isinstance(value, pd.Series | pd.DataFrame):
            symbols[name] = model.leader.variable(name, names=value.index if value.ndim == 1 else value.axes)
        else:
            symbols[name] = model.leader.variable(name, size=np.size(value) if np.ndim(value) else None)
    return symbols


def evaluated(text, kind):
    symbols = declared(kind)
    expression = eval(text, DATA | symbols)
    assert isinstance(expression, kind)
    return ca.Function("value", list(symbols.values()), [expression])(*map(np.asarray, VALUES.values())).full()


def check(text, reference, kind):
    """The reference is computed from numbers. pandas' results are compared in the order of the declared names."""
    expected = eval(reference, DATA | VALUES)
    if isinstance(expected, pd.Series | pd.DataFrame):
        for axis, labels in enumerate(expected.axes):
            for names in (PLANTS, MARKETS):
                if set(labels) == set(names):
                    expected = expected.reindex(names, axis=axis)
    expected = np.asarray(expected, float)
    assert evaluated(text, kind) == pytest.approx(expected if expected.ndim == 2 else expected.reshape(-1, 1))


# These mean the same for symbols as for numbers.
SPELLINGS = """
c @ u; u @ c; u @ u; A @ u; u @ A.T; c @ (y - x); A @ (2 * u); c * u; c / u; 2 ** -u; [1, 2, 3] @ u; u @ [1, 2, 3]
c @ Y; Y @ c[:2]; A @ Y.T.T; Y * c[None, :2]; np.dot(c, u); np.dot(A, u); np.dot(u, c); np.sum(u); np.mean(u)
sum(u); u.sum(); u.dot(c); np.sum(Y, axis=0).T; Y.sum(axis=1); np.mean(Y, 0); np.transpose(Y); np.float64(2) * u
x * c; c * x; c <= u - 14; u >= 3 * c; np.maximum(u, 3 * c); u[c > 0]; u[[True, False, True]]; u[1:] - u[:-1]
c @ np.log(u); np.array([x, 2 * x, x * x]) @ u; np.array([x, 2 * x, 1]) * u; sum(a * b for a, b in zip(c, u))
abs(c * u); u * len(u); s * y; y * s; y - s; s - y; s / y; y ** s; s @ y; y @ s; s.dot(y); s @ (y - z)
s @ (2 * y + x); np.exp(y) * s; y @ D[MARKETS]; Y @ price; Y * D; D - Y; Y * price; price * Y; Y.T @ s; Y.T - D.T
(y @ D[MARKETS]) * price; y - x * s; s * x + y; Y.sum(axis=1) - s; Y.sum(axis=0) - price; y[s > 2]
y[["west", "north"]] @ s[["north", "west"]]; y["south"]; np.multiply(s, y); y["south":"west"]; flow["b", "c"]
flow["a", :]; flow["a"]; flow[[("a", "c"), ("a", "b")]]; flow["a", :] @ pd.Series({"c": 2, "b": 3})
flow @ pd.Series({("b", "c"): 2, ("a", "c"): 3, ("a", "b"): 5}); stock["2030-01-02"]; stock[DAYS[2]]
stock[DAYS[1:]]; stock[DAYS[1].to_datetime64()]; stock["2030-01-02":]; stock @ pd.Series([1, 2, 3], DAYS[::-1])
built @ pd.Series({2040: 2, 2030: 3}); y * s.astype("Float64")
"""


@kinds
@pytest.mark.parametrize("text", SPELLINGS.strip().replace("\n", "; ").split("; "))
def test_an_expression_has_the_value_that_it_has_for_numbers(text, kind):
    check(text, text, kind)


@kinds
@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("y <= s", "y <= s[PLANTS]"),
        ("s >= y", "y <= s[PLANTS]"),
        ("s == y - 1", "s[PLANTS] == y - 1"),
        ("D <= 2 * Y", "D.loc[PLANTS, MARKETS] <= 2 * Y"),
        ("np.dot(s, y)", "s @ y"),
        ("(np.dot(D.T, y) - price)[MARKETS]", "D.T @ y - price"),
        ("np.dot(s, Y)", "s @ Y"),
        ("flow[:, 'c']", "[10, 100]"),
        ("np.minimum(y, s)", "np.minimum(y, s[PLANTS])"),
        ("Y * s", "Y.mul(s, axis=0)"),
        ("Y * D.stack()", "Y * D"),
        ("Y * price.to_frame().T", "Y * price"),
        ("np.sum(Y)", "Y.sum().sum()"),
        ("y.T @ s", "y @ s"),
        ("(c * u.T).T", "c * u"),
        ("u * s", "u * s.to_numpy()"),
        ("y * pd.Series(c)", "y * c"),
        ("y[1:] - y[:-1]", "np.diff(y)"),
        ("y[[1, 2, 0]] - z", "y.to_numpy()[[1, 2, 0]] - z.to_numpy()"),
        ("y[['south', 'west', 'north']] - y[PLANTS]", "y.to_numpy()[[1, 2, 0]] - y.to_numpy()"),
        ("Y['south', 'b']", "8"),
        ("Y['south', 0]", "4"),
        ("Y[:, 'b'] * s", "Y['b'] * s"),
        ("(Y['west', :] * price).T", "Y.loc['west'] * price"),
        ("built[1] + built['2030']", "15"),
        ("stock[DAYS[1].date()] + stock['2030-01-03T00:00']", "26"),
        ("flow['c', :].sum() + sum(flow[:, 'a']) + flow[2, 0]", "100"),
        ("ca.DM(A) @ u", "A @ u"),
        ("A[:1, 2:] @ u", "2 * u"),
        ("c[2:] @ u[:1]", "55"),
        ("c @ u.T", "np.outer(c, u)"),
        ("ca.dot(s[PLANTS], y)", "s @ y"),
    ],
)
def test_other_spellings(text, reference, kind):
    check(text, reference, kind)


@kinds
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("family", ["matrix", "array"])
def test_sparse_matrices(form, family, kind):
    S = f"sp.{form}_{family}(A)"
    check(f"{S} @ (2 * u) + u @ {S}.T", "3 * A @ u", kind)
    check(f"Y.T * {S} + {S} @ Y @ Y.T", "Y.T.to_numpy() * A + A @ Y.to_numpy() @ Y.T.to_numpy()", kind)


def test_repeated_entries_of_a_sparse_matrix_add_up():
    check("sp.csc_array(([1, 2, 4], [1, 0, 1], [0, 3, 3, 3]), shape=(2, 3)) @ u", "[22, 55]", ca.SX)


@kinds
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y <= s.rename({'west': 'wset'})", "label 'wset', which names no entry. Did you mean 'west'"),
        ("s.iloc[:2] * y", "no value for 'north'"),
        ("s.iloc[:1] >= y", "no value for 'north'"),
        ("s.iloc[:2] @ y", "no value for 'north'"),
        ("y <= x * s.rename({'west': 'east'})", "label 'east'"),
        ("y * s.where(s > 2)", "NaN at 'north'"),
        ("u * s - s[PLANTS]", "same labels in different orders"),
        ("y[['south', 'west', 'north']] - z", "same labels in different orders"),
        ("y[:2] - x * s[['south', 'north']]", "same labels in different orders"),
        ("s @ Y", "numpy.dot"),
        ("Y * D.T", "Transpose it"),
        ("y @ D.T", "Transpose it"),
        ("D.T @ y", r"numpy.dot\(data, y\)"),
        ("c[:2] @ u", "a vector of 2 by a vector of 3"),
        ("A.T @ u", "a 3-by-2 matrix by a vector of 3"),
        ("c[:2] * u", "a vector of 2 with a vector of 3"),
        ("Y * c[:2]", "make it a row"),
        ("sp.csr_matrix(A) * u", "Write A @ y"),
        ("y * {'north': 1}", "pandas.Series"),
        ("y * pd.Series(PLANTS)", "columns of text"),
        ("sum(Y)", r"flow.sum\(\)"),
        ("np.asarray(u)", "cannot become an array"),
        ("np.clip(y, 0, s)", "by position"),
        ("0 <= x <= 1", "two constraints"),
        ("y['nort']", "Did you mean 'north'"),
        ("u['north']", "names="),
        ("built[2030]", r"always a position.*\['2030'\]"),
        ("flow['c', 'a']", "No entry is named"),
        ("flow['d', :]", "No entry is named 'd'"),
        ("Y['north']", "a row and a column"),
        ("u[[True, False]]", "mask has 2 entries"),
    ],
)
def test_what_cannot_be_done_gets_a_remedy(text, message, kind):
    with pytest.raises(ModelError, match=message):
        evaluated(text, kind)


def test_labels_that_could_be_read_in_two_ways_are_refused():
    level = Model().leader
    with pytest.raises(ModelError, match="rows or for the columns"):
        level.variable("trade", names=[PLANTS, PLANTS]) * ROTATED
    with pytest.raises(ModelError, match=r"always a position.*'1,0'"):
        level.variable("flow", names=[(1, 0), (0, 1), (1, 2)])[1, 0]


@kinds
def test_a_function_of_casadi_cannot_pair_labels_wrongly_in_silence(kind):
    def model_with(price):
        model = Model(symbol=kind)
        y = model.leader.variable("y", names=PLANTS)
        model.follower.minimize(model.follower.variable("idle") ** 2)
        model.leader.minimize(ca.sumsqr(y) / 2 - ca.dot(price, y))
        return model, y

    with pytest.raises(ModelError, match=r"casadi\.dot .* its 'south' would be used for 'north'"):
        model_with(ROTATED)[0].build()
    model, y = model_with(ROTATED[PLANTS])
    result = solve(model)
    with pytest.raises(OptionError, match="its 'south' would be used for 'north'"):
        result[ca.dot(ROTATED, y)]
    assert result[ROTATED @ y] == pytest.approx(ROTATED @ ROTATED)


@kinds
def test_bounds_that_are_expressions_are_matched(kind):
    model = Model(symbol=kind)
    scale = model.parameter("scale", 2)
    table = model.parameter("table", DATA["D"])
    y = model.follower.variable("y", names=PLANTS, lower=-model.parameter("floor", ROTATED), upper=scale * ROTATED)
    model.follower.variable("Y", names=(PLANTS, MARKETS), lower=0, upper=table)
    model.follower.minimize(ca.sumsqr(y))
    model.leader.minimize(0)
    lower, upper = model.build().y_bounds
    assert lower[:3].tolist() == [-1, -2.5, -9]
    assert upper.tolist() == [2, 5, 18, 2, 3.5, 10, 10, 25, 90]


@kinds
@pytest.mark.parametrize(("plain_side", "sign"), [("left", 1), ("right", -1)])
def test_an_equality_keeps_its_sides(plain_side, sign, kind):
    """With a subclass of CasADi's, Python would turn one of the two round, and the price would change its sign."""
    model = Model(symbol=kind)
    demand = model.parameter("demand", 6)
    y = model.follower.variable("y", size=2)
    balance = model.follower.subject_to(ca.sum1(y) == demand if plain_side == "left" else demand == ca.sum1(y))
    model.follower.minimize(y @ y)
    model.leader.minimize(0)
    assert solve(model)[balance.shadow_price] == pytest.approx(sign * 6)


def test_prices_and_standard_deviations_have_the_labels_of_their_rows():
    model = Model()
    y = model.follower.variable("y", names=PLANTS)
    prices = model.follower.subject_to(y >= ROTATED).shadow_price
    model.follower.minimize(y @ y / 2)
    slope = model.leader.variable("slope")
    sigma = pd.Series({"west": 1e4, "north": 1e4, "south": 1.0})
    model.leader.least_squares(slope * ROTATED - ROTATED**2, sigma)
    result = solve(model)
    assert result[prices["west"]] == pytest.approx(9)
    assert result["slope"] == pytest.approx(2.5, abs=1e-3)


@kinds
def test_variables_remain_symbols_of_casadi(kind):
    symbols = declared(kind)
    x, y = symbols["x"], symbols["y"]
    assert y.is_symbolic() and y.is_valid_input() and y.shape == (3, 1) and not np.iterable(x)
    assert type(type(y).sym("other", 2)) is type(type(y)(2, 1)) is type(ca.vertcat(x, y)) is kind
    assert str(y) == str(kind(y)) and {x: 1}[x] == 1 and hash(x) == hash(ca.symvar(x)[0])
    doubled = copy.deepcopy(2 * y)
    doubled["south"] = x
    doubled += np.ones(3)
    stacked = kind.zeros(2)
    stacked[1] = x
    slopes = ca.Function("slopes", [x, y], [ca.jacobian(ca.substitute(doubled, x, x**2), ca.vertcat(x, y)), stacked])
    assert slopes(3, 0)[0].full().tolist() == [[0, 2, 0, 0], [6, 0, 0, 0], [0, 0, 0, 2]]
    assert isinstance(slopes(x, y)[0], kind)
    assert solve(BilevelProblem(x=x, y=y, F=(x - 2) ** 2, f=ca.sumsqr(y - x))).y == pytest.approx([2, 2, 2])


def test_other_symbols_are_left_alone():
    declared(ca.SX)
    with pytest.raises(RuntimeError):
        operator.matmul(ca.SX.sym("y", 3), np.ones(3))
    assert not hasattr(ca.SX, "__pandas_priority__")
