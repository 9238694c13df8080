"""A picture agrees with its result, says what it is unsure of, and shows what matters."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model, OptionError, plot, solve, sweep
from sensbilevel.report import refinement
from sensbilevel.report.triangles import region

AMPLE, NONE = 600, 1e-9  # Seconds, so that no picture here depends on the machine's speed.
UNITS = {"steady": "bar", "duty": "kW", "leak": "kg/h"}


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    """A count in place of the clock."""
    monkeypatch.setattr(refinement, "_MOST_SAMPLES", 300)


def tracking(*ranges):
    """A model whose follower copies the leader."""
    model = Model()
    x = [model.leader.variable(name, lower=low, upper=high) for name, (low, high) in zip("abcd", ranges)]
    y = [model.follower.variable(name) for name, _ in zip("uvwz", ranges)]
    model.follower.minimize(sum((own - given) ** 2 for own, given in zip(y, x)))
    return model, x, y


def drawn(axes, gid):
    return [artist for artist in axes.get_children() if artist.get_gid() == gid]


def notes(axes):
    return "".join(note.get_text() for note in drawn(axes, "notes"))


def marks(axes, name):
    return [line.get_xydata()[0].tolist() for line in axes.lines if line.get_label() == name]


def spans(axes):
    corners = (patch.get_patch_transform().transform(patch.get_path().vertices)[:, 0] for patch in axes.patches)
    return [(across.min(), across.max()) for across in corners]


@pytest.fixture(scope="module")
def wedge():
    """Feasible only in a wedge that no even grid meets, with the optimum at its tip (0.77, 0.43)."""
    model, (a, _), (u, v) = tracking((0, 1), (0, 1))
    model.leader.maximize(a)
    model.leader.subject_to(v - 0.43 <= 0.03 * (0.77 - u), 0.43 - v <= 0.03 * (0.77 - u))
    return solve(model)


def test_a_thin_wedge_is_found_and_joined_to_its_optimum(wedge):
    axes = plot(wedge, kind="landscape", time_limit=AMPLE).axes[0]
    shaded = drawn(axes, "blocked")[0].get_path().contains_points
    along = np.linspace(0.02, 0.72, 30)
    assert not shaded([wedge.x, *np.column_stack([along, 0 * along + 0.43])]).any()
    assert shaded(np.column_stack([along, 0.44 + 0.03 * (0.77 - along)])).all() and shaded([(0.79, 0.43)]).all()
    assert "Coarse" not in notes(axes)


def test_without_time_the_optimum_is_still_clear_and_the_picture_says_it_is_coarse(wedge):
    axes = plot(wedge, kind="landscape", time_limit=NONE).axes[0]
    assert not drawn(axes, "blocked")[0].get_path().contains_point(wedge.x)
    assert "Coarse: only 10 replies" in notes(axes) and "very little is feasible" in notes(axes)


def test_an_isolated_point_splits_the_shade_and_is_explained(wedge):
    axes = plot(wedge, kind="landscape", over="b", time_limit=AMPLE).axes[0]
    (_, below), (above, _) = spans(axes)
    assert 0.429 < below < wedge["b"] < above < 0.431 and "very little is feasible" in notes(axes)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_shade_does_not_depend_on_a_rows_unit(unit):
    model, (a,), (u,) = tracking((0, 1))
    model.leader.maximize(a)
    model.leader.subject_to(unit * u <= unit * 0.3)
    axes = plot(solve(model), kind="landscape", time_limit=AMPLE).axes[0]
    assert spans(axes) == [pytest.approx((0.3, 1), abs=1e-4)]


def test_an_equality_is_a_line_and_shades_nothing():
    model, (a, b), (u, v) = tracking((0, 1), (0, 1))
    model.leader.minimize(a + 2 * b)
    model.leader.subject_to(u**2 + v**2 == 0.5)
    axes = plot(solve(model), kind="landscape", time_limit=AMPLE).axes[0]
    line = np.vstack([path.vertices for path in drawn(axes, "equal")[0].get_paths()])
    assert np.hypot(*line.T) == pytest.approx(0.5**0.5, abs=0.01)
    assert not drawn(axes, "blocked") and not marks(axes, "better than the result")


def test_a_sample_that_beats_the_result_is_pointed_out():
    model, _, (u,) = tracking((-2, 2))
    model.leader.minimize((u**2 - 1) ** 2 + 0.3 * u)
    best = solve(model, multistart=10)
    assert not marks(plot(best, kind="landscape", time_limit=AMPLE).axes[0], "better than the result")
    axes = plot(best.local_optima[1], kind="landscape", time_limit=AMPLE).axes[0]
    assert marks(axes, "better than the result") == [pytest.approx([best["a"], best.objective], abs=0.03)]


def test_a_plane_is_cropped_to_its_replies_unless_a_range_is_given():
    model, (a, b), (u, v) = tracking((0, 10), (0, 10))
    model.leader.minimize((u - 0.3) ** 2 + (v - 0.3) ** 2)
    model.follower.subject_to(u >= a, v >= b, u + v <= 1)
    result = solve(model)
    axes = plot(result, kind="landscape", time_limit=AMPLE).axes[0]
    assert 1 < axes.get_xlim()[1] < 2 and "Cropped" in notes(axes)
    assert plot(result, kind="landscape", over={"a": (0, 10), "b": None}, time_limit=NONE).axes[0].get_xlim() == (0, 10)


def test_an_area_covers_its_own_corners_only():
    points, triangles = np.array([(0.0, 0), (1, 0), (0, 1), (1, 1)]), np.array([(0, 1, 2), (1, 3, 2)])
    (corner,) = region(points, triangles, np.array([True, False, False, False]))
    assert corner.tolist() == [[0, 0], [0.5, 0], [0, 0.5]]


@pytest.fixture(scope="module")
def plant():
    model = Model()
    load = model.leader.variable("load", lower=1, upper=2)
    inner = model.follower.variable("inner", size=30, unit="K")
    steady, duty, leak = (model.follower.variable(name, unit=unit) for name, unit in UNITS.items())
    model.follower.minimize(ca.sumsqr(inner - load) + (steady - 1) ** 2 + (duty - load) ** 2 + (leak - load / 2) ** 2)
    model.leader.maximize(duty + steady)
    model.leader.subject_to(leak <= 0.8)
    return solve(model)


def test_the_reply_shows_what_the_leader_depends_on_and_what_moves(plant):
    figure = plot(plant, kind=["landscape", "point"], time_limit=NONE)
    assert [axes.get_ylabel() for axes in figure.axes[1:3]] == ["leak (kg/h)", "duty (kW)"]
    assert [text.get_text() for text in figure.axes[-1].get_yticklabels()] == list(UNITS)
    assert [text.get_text() for text in figure.axes[-1].texts] == ["1 bar", "1.6 kW", "0.8 kg/h"]


def test_show_chooses_the_replies(plant):
    figure = plot(plant, kind="landscape", show=["inner[7]", "steady"], time_limit=NONE)
    assert [axes.get_ylabel() for axes in figure.axes[1:]] == ["inner[7] (K)", "steady (bar)"]
    for show, message in {"dutty": "Did you mean 'duty'", "inner": "30 entries", 3: "No variable is named 3"}.items():
        with pytest.raises(OptionError, match=message):
            plot(plant, show=show)


def test_a_slice_along_which_nothing_changes_is_left_out():
    model, (_, b, _, d), _ = tracking(*[(0, 1)] * 4)
    model.leader.minimize((b - 0.5) ** 2 + (d - 0.5) ** 2)
    assert [axes.get_xlabel() for axes in plot(solve(model), kind="landscape", time_limit=NONE).axes] == ["b", "d"]


def test_a_sweep_leaves_out_a_constant_variable():
    model, (a, b), _ = tracking((0, 9), (0, 9))
    model.leader.minimize((a - 1) ** 2 + (b - model.parameter("p", 0.0)) ** 2)
    assert [axes.get_title("left") for axes in plot(sweep(model, "p", [2, 3])).axes] == ["Objective", "b", "v"]


@pytest.fixture
def unfinished(wedge):
    """As if the method had stopped far from the answer."""
    row = {"stationarity": 2.5, "feasibility": 0.0, "penalty": 10.0, "multipliers": [0.0, 0.0]}
    return replace(wedge, stage="polish", _history=[{"iteration": k, "objective": 0.1 * k, **row} for k in (1, 2, 3)])


def test_convergence_ends_at_the_result_and_leaves_out_what_never_moves(unfinished):
    residuals, objective = plot(unfinished, kind="convergence").axes
    assert list(drawn(residuals, "step")[0].get_ydata()) == [2.5, 1e-4]
    assert list(drawn(objective, "step")[0].get_ydata()) == pytest.approx([0.3, 0.77])
    assert drawn(objective, "stage")[0].get_text() == "polish"
    assert "feasibility" not in [line.get_label() for line in residuals.lines]


def test_convergence_claims_nothing_that_was_not_verified(unfinished):
    stalled = replace(unfinished, status="stalled", certificate=replace(unfinished.certificate, stationarity="none"))
    residuals = plot(stalled, kind="convergence").axes[0]
    assert not drawn(residuals, "step") and "not shown stationary" in notes(residuals)


def fleet():
    model = Model()
    trucks = model.leader.variable("trucks", lower=0, upper=6, integer=True)
    hours = model.leader.variable("hours", lower=0, upper=1)
    load = model.follower.variable("load", size=(2, 2))
    model.follower.minimize(ca.sumsqr(load - trucks))
    model.leader.minimize((load[0, 1] - 4) ** 2 + hours)
    model.leader.subject_to(load[0, 1] >= 1.5)
    return solve(model)


def test_an_integer_is_drawn_at_whole_numbers_only():
    result = fleet()
    objective, reply = plot(result, kind="landscape", over={"trucks": (0.5, 5.5)}, time_limit=AMPLE).axes
    (points,) = drawn(objective, "curve")
    assert points.get_linestyle() == "None"
    assert points.get_xydata() == pytest.approx(np.array([[2, 4], [3, 1], [4, 0], [5, 1]]))
    assert (
        marks(objective, "leader's constraints fail") == [pytest.approx([1, 9])] and reply.get_ylabel() == "load[0,1]"
    )
    plane = plot(result, kind="landscape", time_limit=AMPLE).axes[0]
    assert set(drawn(plane, "feasible")[0].get_offsets()[:, 0]) == {2, 3, 4, 5, 6}
    with pytest.raises(OptionError, match="no whole number"):
        plot(result, over={"trucks": (1.2, 1.8)})


def test_an_integer_reply_is_a_staircase_however_coarse():
    model = Model()
    budget = model.leader.variable("budget", lower=0, upper=3.5)
    units = model.follower.variable("units", lower=0, upper=5, integer=True)
    model.follower.maximize(units)
    model.follower.subject_to(units <= budget)
    model.leader.minimize((budget - 2.3) ** 2 - units)
    reply = plot(solve(model), kind="landscape", time_limit=NONE).axes[1]
    heights = drawn(reply, "curve")[0].get_ydata()
    assert set(heights[np.isfinite(heights)]) == {0, 1, 3} and not np.nan_to_num(np.diff(heights)).any()


def test_a_leader_with_prices_is_drawn_with_them():
    model = Model()
    offer = model.leader.variable("offer", lower=0, upper=2)
    own, rival = model.follower.variable("own"), model.follower.variable("rival")
    model.follower.minimize(rival**2)
    model.follower.subject_to(own == offer)
    price = model.follower.subject_to(own + rival == 3).shadow_price  # 2 (3 - offer)
    model.leader.maximize(price * own)
    model.leader.subject_to(1e-9 * price >= 4e-9)
    objective, reply = plot(solve(model), kind="landscape", time_limit=AMPLE).axes
    offers, profits = drawn(objective, "curve")[0].get_data()
    assert profits[offers < 1] == pytest.approx((2 * (3 - offers) * offers)[offers < 1])
    assert spans(objective) == [pytest.approx((1, 2), abs=1e-4)] and reply.get_ylabel() == "own"


def test_a_pessimist_sees_the_worst_reply():
    model = Model()
    x = model.leader.variable("x", lower=0, upper=2)
    y, z = model.follower.variable("y", lower=0, upper=1), model.follower.variable("z", lower=0)
    model.follower.minimize(z)
    model.leader.minimize(y - x)
    model.leader.subject_to(x + y <= 2.5)
    axes = plot(solve(model, pessimistic=True), kind="landscape", time_limit=NONE).axes[0]
    assert drawn(axes, "curve")[0].get_ydata() == pytest.approx([1, 0, -0.5, np.nan], nan_ok=True)
