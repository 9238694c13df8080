"""`confidence`, against closed forms: each follower here has a reply that is linear in x, or that SciPy can fit."""

import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from fit_intervals import demand, isomers, score
from scipy import stats

from sensbilevel import Model, OptionError, Result, confidence, solve
from sensbilevel.explain.confidence.estimate import linearised_estimate
from sensbilevel.explain.confidence.notes import notes

T = np.linspace(1, 4, 8)
NOISE = 0.05 * np.random.default_rng(0).standard_normal(len(T))
LINE = np.column_stack([np.ones(len(T)), T])
MEASURED = 2 + 0.5 * T + NOISE


def errors(design, measured, sigma=None):
    """The textbook standard errors of a linear regression."""
    residuals = measured - design @ np.linalg.lstsq(design, measured, rcond=None)[0]
    variance = residuals @ residuals / (len(measured) - design.shape[1]) if sigma is None else sigma**2
    return np.sqrt(variance * np.linalg.inv(design.T @ design).diagonal())


def tracking(model, target, follower=None, name="y", **bounds):
    """A follower whose reply is the target, within the bounds."""
    follower = follower or model.follower
    y = follower.variable(name, size=target.numel(), **bounds)
    follower.minimize(ca.sumsqr(y - target))
    return y


def line(symbol=ca.SX, **settings):
    model = Model(symbol=symbol)
    a = model.leader.variable("a", start=1)
    b = model.leader.variable("b", **({"start": 1} | settings))
    return model, a, b


def table_of(model, **settings):
    return confidence(model, solve(model, **settings))


def found(table):
    return table["standard_error"].to_numpy()


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize("sigma", [None, 0.05])
def test_a_line_has_the_textbook_intervals(symbol, sigma):
    model, a, b = line(symbol)
    model.leader.least_squares(tracking(model, a + b * T) - MEASURED, sigma)
    table = confidence(model, solve(model), level=0.9)
    expected = errors(LINE, MEASURED, sigma)
    half_width = expected * (stats.t.ppf(0.95, 6) if sigma is None else stats.norm.ppf(0.95))
    estimate = np.linalg.lstsq(LINE, MEASURED, rcond=None)[0]
    assert (list(table.index), list(table.columns)) == (["a", "b"], ["estimate", "standard_error", "lower", "upper"])
    columns = [estimate, expected, estimate - half_width, estimate + half_width]
    assert table.to_numpy() == pytest.approx(np.column_stack(columns))
    inverse = np.linalg.inv(LINE.T @ LINE)
    assert table.attrs["covariance"].to_numpy() == pytest.approx(inverse * expected[0] ** 2 / inverse[0, 0])
    assert len(table.attrs["message"].splitlines()) == 1


@pytest.mark.parametrize("make", [isomers, demand])
@pytest.mark.parametrize("has_sigma", [True, False])
def test_errors_agree_with_scipy(make, has_sigma):
    assert score(make(12, has_sigma), has_sigma, fits=2).disagreement < 1e-5


def test_intervals_cover_as_often_as_they_say():
    """With 40 fits, a share below 85 % has a probability of 0.3 %."""
    assert score(isomers(5, has_sigma=False), has_sigma=False, fits=40).coverage.min() >= 0.85


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-6, 1e7, 1), (1e7, 1, 1e-6), (1, 1e-6, 1e7)])
def test_a_product_is_not_determined_in_any_units(units):
    """The slope is b c, and the factor d on the follower's objective has no effect at all."""
    of_a, of_b, of_y = units
    model = Model()
    a = model.leader.variable("a", lower=0, upper=10 * of_a, start=of_a) / of_a
    b = model.leader.variable("b", lower=0.1 * of_b, upper=10 * of_b, start=of_b) / of_b
    c = model.leader.variable("c", lower=0.1, upper=10, start=1)
    d = model.leader.variable("d", lower=0.1, upper=10, start=1)
    y = model.follower.variable("y", size=len(T), lower=0, upper=10 * of_y, start=of_y)
    model.follower.minimize(d * ca.sum1(ca.exp(y / of_y) - y / of_y * ca.exp(a + b * c * T)))
    model.leader.least_squares(y - of_y * MEASURED)
    table = table_of(model)
    assert found(table) == pytest.approx([of_a * errors(LINE, MEASURED)[0], np.inf, np.inf, np.inf], rel=1e-5)
    assert (table.attrs["rank"], table.attrs["degrees_of_freedom"]) == (2, 6)
    assert table.loc["b", ["lower", "upper"]].tolist() == [-np.inf, np.inf]
    assert "Not determined by the data: b, c, d." in repr(table)


def test_an_estimate_of_zero_is_determined():
    model, a, b = line()
    model.leader.least_squares(tracking(model, a + b * T) - 0.5 * T, sigma=0.1)
    assert found(table_of(model)) == pytest.approx(errors(LINE, T, 0.1))


def test_a_binding_bound_narrows_nothing():
    model, a, b = line(lower=0.6)
    model.leader.least_squares(tracking(model, a + b * T) - MEASURED, sigma=0.2)
    table = table_of(model)
    assert found(table) == pytest.approx(errors(LINE, MEASURED, 0.2))
    assert "lower bound on b" in table.attrs["message"]


@pytest.mark.parametrize(
    ("settings", "own"), [({"lower": 1, "upper": 1}, 0.0), ({"integer": True, "lower": 0, "upper": 3}, np.nan)]
)
def test_fixed_and_integer_entries_are_held(settings, own):
    model, a, b = line(**settings)
    model.leader.least_squares(tracking(model, a + b * T) - (2 + T + NOISE))
    assert found(table_of(model)) == pytest.approx([*errors(LINE[:, :1], NOISE), own], nan_ok=True)


def test_equalities_are_kept_through_the_follower():
    """The line must pass through its first point, and `twice` is known only through an equality."""
    model, a, b = line()
    twice = model.leader.variable("twice")
    y = tracking(model, a + b * T)
    model.leader.subject_to(y[0] == 2.5, twice == 2e6 * b, 3 * y[0] == 7.5)
    model.leader.least_squares(y - MEASURED)
    table = table_of(model)
    (slope,) = errors((T - 1)[:, None], MEASURED - 2.5)
    assert found(table) == pytest.approx([slope, slope, 2e6 * slope], rel=1e-6)
    assert table.attrs["covariance"].loc["a", "b"] == pytest.approx(-(slope**2), rel=1e-6)


@pytest.mark.parametrize(("sigma", "expected"), [(None, [np.inf, np.inf]), (0.1, errors(LINE[:2], T[:2], 0.1))])
def test_no_degree_of_freedom(sigma, expected):
    model, a, b = line()
    model.leader.least_squares(tracking(model, a + b * T[:2]) - MEASURED[:2], sigma)
    table = table_of(model)
    assert found(table) == pytest.approx(expected)
    assert ("No degree of freedom" in table.attrs["message"]) == (sigma is None)


@pytest.mark.parametrize("written", ["bound", "fmax", "abs"])
def test_a_residual_on_a_kink_is_left_out(written):
    """The line is zero at T = 1, where the reply has its kink."""
    model, a, b = line()
    if written == "bound":
        y = tracking(model, a + b * T, lower=0)
    elif written == "fmax":
        y = tracking(model, ca.fmax(a + b * T, 0))
    else:
        y = model.follower.variable("y", size=len(T))
        model.follower.minimize(ca.sumsqr(y - a - b * T) + 100 * ca.sum1(ca.fabs(y) - y))
    model.leader.least_squares(y - (T - 1), sigma=0.1)
    table = table_of(model)
    assert found(table) == pytest.approx(errors(LINE[1:], T[1:], 0.1), rel=1e-5)
    assert "1 further residual." in table.attrs["message"]


def test_an_entry_that_rests_on_a_kink_has_no_error():
    model, a, b = line()
    y = tracking(model, ca.vertcat(a, a, b), lower=[-9, -9, 1])
    model.leader.least_squares(ca.vertcat(y[0] - 1, y[1] - 2, y[2] - b / 2), sigma=1)
    assert found(table_of(model)) == pytest.approx([0.5**0.5, np.nan], nan_ok=True)


def test_costs_of_a_linear_program_are_not_determined():
    model = Model()
    cost = model.leader.variable("cost", lower=0, upper=10, start=1)
    need = model.leader.variable("need", lower=0, upper=10, start=1)
    y = model.follower.variable("y", size=2, lower=0)
    model.follower.minimize(cost * y[0] + 5 * y[1])
    model.follower.subject_to(y[0] + y[1] >= need)
    model.leader.least_squares([y[0] - 3, y[0] - 3.2, y[1] - 0.0], sigma=0.1)
    assert found(table_of(model))[0] == np.inf


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_a_tie_is_a_further_parameter(sigma):
    """The follower fixes only each pair's sum, so the fit chooses the split, and the sums are the data."""
    model, a, b = line()
    y = model.follower.variable("y", size=(len(T), 2), lower=0, upper=10)
    model.follower.minimize(ca.sum1(ca.vec(y)))
    model.follower.subject_to(ca.sum2(y) >= a + b * T)
    model.leader.least_squares(y - np.column_stack([MEASURED - 1, np.ones(len(T))]), sigma)
    table = table_of(model)
    expected = [np.inf, np.inf] if sigma is None else errors(LINE, MEASURED, sigma * 2**0.5)
    assert found(table) == pytest.approx(expected, rel=1e-3)
    assert "tied replies" in table.attrs["message"]


def test_redundant_rows_and_an_unseen_tie_change_nothing():
    model, a, b = line()
    y = model.follower.variable("y", size=len(T))
    spare = model.follower.variable("spare", lower=0, upper=1)
    model.follower.minimize(ca.sumsqr(y) + 0 * spare)
    model.follower.subject_to(y == a + b * T, 2 * y == 2 * (a + b * T))
    model.leader.least_squares(y - MEASURED)
    assert found(table_of(model)) == pytest.approx(errors(LINE, MEASURED), rel=1e-5)


def test_measured_prices():
    """A supplier who maximises has the marginal cost a + b q, which is the price at the demand q."""
    model, a, b = line(lower=0.01)
    output = model.follower.variable("output", size=len(T), lower=0)
    model.follower.maximize(-ca.sum1(a * output + b * output**2 / 2))
    balance = model.follower.subject_to(output == T)
    model.leader.least_squares(-balance.shadow_price - MEASURED)
    table = table_of(model)
    assert table["estimate"].to_numpy() == pytest.approx(np.linalg.lstsq(LINE, MEASURED, rcond=None)[0])
    assert found(table) == pytest.approx(errors(LINE, MEASURED))


@pytest.mark.parametrize("form", ["independent", "chain", "game"])
def test_several_followers(form):
    model, a, b = line()
    first = model.add_follower("first")
    second = model.add_follower("second")
    u = first.variable("u", size=len(T))
    v = second.variable("v", size=len(T))
    forward = 0.0 if form == "independent" else 0.5
    back = 0.25 if form == "game" else 0.0
    first.minimize(ca.sumsqr(u - a - back * v))
    second.minimize(ca.sumsqr(v - b * T - forward * u))
    model.leader.least_squares([u - MEASURED, v - T], sigma=[0.1, 0.2])
    of_u = LINE * [1, back] / (1 - forward * back)
    of_v = LINE * [forward, 1] / (1 - forward * back)
    design = np.vstack([of_u / 0.1, of_v / 0.2])
    assert found(table_of(model)) == pytest.approx(errors(design, np.zeros(len(design)), 1), rel=1e-6)


def test_the_integers_of_a_follower_are_held():
    model, a, b = line(lower=0, upper=2)
    y = model.follower.variable("y", size=len(T), lower=0, upper=20)
    on = model.follower.variable("on", binary=True)
    model.follower.minimize(ca.sumsqr(y - a - b * T) + on)
    model.follower.subject_to(y <= 20 * on)
    model.leader.least_squares(y - MEASURED)
    table = table_of(model)
    assert found(table) == pytest.approx(errors(LINE, MEASURED), rel=1e-4)
    assert "integers are held" in table.attrs["message"]


def test_a_fit_under_a_for_all_and_without_a_follower():
    model, a, b = line()
    model.leader.least_squares(a + b * T - MEASURED, sigma=0.2)
    beyond = model.for_all("beyond")
    beyond.require(a + b * beyond.variable("t", lower=0, upper=10) <= 6.5)
    table = table_of(model)
    assert table["estimate"] @ [1, 10] == pytest.approx(6.5)
    assert found(table) == pytest.approx(errors(LINE, MEASURED, 0.2))
    assert "for_all" in table.attrs["message"]


def test_a_sigma_that_is_too_small_and_a_second_optimum_are_reported():
    model = Model()
    root = model.leader.variable("root", lower=-3, upper=3, start=1)
    model.leader.least_squares(tracking(model, root**2 * ca.DM(T)) - (T + NOISE), sigma=0.005)
    message = table_of(model, multistart=6).attrs["message"]
    assert "times as large as sigma" in message
    assert "Another local optimum" in message


def test_a_fit_survives_new_parameters_a_pickle_and_a_file(tmp_path):
    model, a, b = line()
    measured = model.parameter("measured", T)
    model.leader.least_squares(tracking(model, a + b * T) - measured, sigma=2 * model.parameter("half", 1.0))
    problem = pickle.loads(pickle.dumps(model.build()))
    solve(problem, parameters={"measured": MEASURED, "half": 0.1}).save(tmp_path / "fit.json")
    table = confidence(problem, Result.load(tmp_path / "fit.json"))
    assert found(table) == pytest.approx(errors(LINE, MEASURED, 0.2))
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)


def test_the_table_behaves_as_a_data_frame():
    model = Model()
    x = model.leader.variable("x", size=70)
    model.leader.least_squares(tracking(model, x) - 1, sigma=1)
    table = table_of(model)
    assert repr(table).endswith("normal, with the given sigma.")
    assert "given sigma" in table._repr_html_()
    assert pd.concat([table, table.round(2), table.head()]).shape == (145, 4)
    assert pd.concat([table, table]).shape == (140, 4)


def test_refusals():
    model, a, b = line()
    model.leader.least_squares(tracking(model, a + b * T) - MEASURED)
    result = solve(model)
    for level in (95, 0, True, "high"):
        with pytest.raises(OptionError, match="between 0 and 1"):
            confidence(model, result, level)

    other, a, b = line()
    other.leader.least_squares(tracking(other, a + b * T) - 1.1 * MEASURED)
    with pytest.raises(OptionError, match="not one of this problem"):
        confidence(other, result)

    plain, a, b = line()
    plain.leader.minimize(ca.sumsqr(tracking(plain, a + b * T) - MEASURED))
    with pytest.raises(OptionError, match="least_squares"):
        confidence(plain, result)


@pytest.mark.parametrize("errors_away, is_noted", [(0.1, False), (3.0, True)])
def test_a_fit_that_stopped_short_is_noted_however_correlated_its_entries_are(errors_away, is_noted):
    design = np.column_stack([np.ones(len(T)), 300 + T])
    best = np.linalg.lstsq(design, MEASURED, rcond=None)[0]
    stopped = best + np.array([errors_away * 0.05 / np.sqrt(len(T)), 0.0])  # Far less than either entry's own error.
    model = Model()
    x = model.leader.variable(
        "x", size=2, lower=model.parameter("lower", stopped), upper=model.parameter("upper", stopped)
    )
    model.leader.least_squares(tracking(model, ca.DM(design) @ x) - MEASURED, sigma=0.05)
    result = solve(model)
    free = model.build().with_parameters({"lower": [-1e4, -1e4], "upper": [1e4, 1e4]})
    estimate = linearised_estimate(free, free._fit, result)
    assert estimate.remaining_fall == pytest.approx(errors_away**2, rel=1e-4)
    assert any("still falls" in note for note in notes(free, replace(result, binding=()), estimate, 0.95)) == is_noted
