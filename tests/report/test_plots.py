"""Pictures, checked by what is drawn in them."""

import io
import math
import pickle
import subprocess
import sys
from dataclasses import replace

import casadi as ca
import numpy as np
import pandas as pd
import pytest

from sensbilevel import BilevelProblem, Model, ModelError, OptionError, plot, solve, sweep
from sensbilevel.report.scores import performance_ratios

AMPLE = 600  # Seconds, so that no picture here depends on the machine's speed.
OWN_PLOT = """
from sensbilevel import load
model = load("ClarkWesterberg1990")
def plot(result, figure):
    figure.subplots().set_title(f"mine at {result['x'] / DIVISOR:.0f}", loc="left")
"""


@pytest.fixture(scope="module")
def result():
    return solve("ClarkWesterberg1990", multistart=20)


def titles(figure):
    return [title for axes in figure.axes if (title := axes.get_title("left"))]


def marks(axes, name):
    return np.vstack([line.get_xydata() for line in axes.lines if line.get_label() == name])


def curve(axes):
    points = next(line for line in axes.lines if line.get_gid() == "curve").get_xydata()
    return points[np.isfinite(points[:, 1])].T


def shaded(axes, name):
    (patch,) = (patch for patch in axes.patches if patch.get_label() == name)
    across = patch.get_patch_transform().transform(patch.get_path().vertices)[:, 0]
    return across.min(), across.max()


def test_the_landscape_matches_the_closed_form(result):
    landscape, reply = plot(result, kind="landscape", time_limit=AMPLE).axes
    x, y = curve(reply)
    assert y == pytest.approx(np.minimum.reduce([2 * x + 1, 0 * x + 5, 7 - x / 2]), abs=1e-4)
    assert curve(landscape)[1] == pytest.approx((x - 3) ** 2 + (y - 2) ** 2)
    assert marks(landscape, "kink")[:, 0] == pytest.approx([2, 4], abs=1e-2)
    assert marks(landscape, "best verified point") == pytest.approx(np.array([[1, 5]]))
    assert marks(landscape, "other local optimum") == pytest.approx(np.array([[3, 9], [4.4, 9.8]]))
    assert shaded(landscape, "follower infeasible") == pytest.approx((6, 8), abs=1e-3)


def test_a_jump_breaks_the_curve_and_a_failed_constraint_is_shaded():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    f = (y**2 - 1) ** 2 + (x - 0.3) * y
    problem = BilevelProblem(x=x, y=y, F=x**2 - y, G=-0.6 - x, f=f, x_bounds=(-1, 1), y_bounds=(-2, 2))
    axes = plot(solve(problem), kind="landscape", time_limit=AMPLE).axes[0]
    assert marks(axes, "jump") == pytest.approx(np.array([[0.3, -0.91], [0.3, 1.09]]), abs=1e-3)
    assert shaded(axes, "leader's constraints fail") == pytest.approx((-1, -0.6), abs=1e-3)


@pytest.mark.parametrize(
    ("n", "expected"),
    [
        (0, ["Follower's variables"]),
        (2, ["Leader's objective", "Follower's reply"]),
        (5, ["Leader's objective (other x held)"] * 3 + ["Leader's variables", "Follower's variables"]),
    ],
)
def test_any_number_of_leader_variables_gets_a_picture(n, expected):
    x, y = ca.SX.sym("x", n), ca.SX.sym("y")
    problem = BilevelProblem(x=x, y=y, F=ca.sumsqr(x - 1) + y**2, f=(y - ca.sum1(x)) ** 2, y_bounds=(0, None))
    figure = plot(solve(problem), time_limit=0.3)
    assert titles(figure)[: len(expected)] == expected and figure._repr_png_().startswith(b"\x89PNG")


def test_over_chooses_the_range(result):
    assert plot(result, kind="landscape", over={"x": (0.5, 3)}, time_limit=0.1).axes[0].get_xlim() == (0.5, 3)


def test_convergence_draws_the_history():
    result = solve("ShimizuAiyoshi1981Ex2", polish=False)
    result = replace(result, _history=[{**row, "penalty": 2.0**k} for k, row in enumerate(result._history)])
    residuals, multipliers, penalty = plot(result, kind="convergence").axes
    assert list(marks(residuals, "feasibility")[:, 1]) == list(result.history["feasibility"])
    assert list(multipliers.lines[0].get_ydata()) == [row[0] for row in result.history["multipliers"]]
    assert list(penalty.lines[0].get_ydata()) == list(result.history["penalty"])


def test_every_start_is_drawn(result):
    (axes,) = plot(result, kind="starts").axes
    assert sorted(start for line in axes.lines for start in line.get_xdata()) == list(result.starts["start"])
    assert axes.get_legend().get_texts()[0].get_text() == f"#1, F = 5: {result.hits} starts"


def test_an_unpickled_result_needs_its_problem_for_the_landscape(result):
    bare = pickle.loads(pickle.dumps(result))
    assert "Leader's objective" not in titles(plot(bare))
    assert "Leader's objective" in titles(plot(bare, "ClarkWesterberg1990", time_limit=0.1))
    with pytest.raises(OptionError, match="pass problem="):
        plot(bare, kind="landscape")


def test_a_model_files_own_plot_comes_first(tmp_path):
    (tmp_path / "good.py").write_text(OWN_PLOT + "DIVISOR = 1")
    (tmp_path / "bad.py").write_text(OWN_PLOT + "DIVISOR = 0")
    assert titles(plot(solve(tmp_path / "good.py", x0=[1]), time_limit=0.1))[:2] == ["mine at 1", "Leader's objective"]
    with pytest.raises(ModelError, match="ZeroDivisionError"):
        plot(solve(tmp_path / "bad.py"), kind="model")


def test_names_are_neither_mathtext_nor_hidden():
    model = Model(r"cost in $\frac{$")
    x = model.leader.variable("x", lower=0, upper=1, unit="$/t or $^")
    y, z = model.follower.variable("_y"), model.follower.variable("z")
    model.leader.minimize(x + y + z)
    model.follower.minimize((y - x) ** 2 + (z + x) ** 2)
    figure = plot(solve(model), kind=["landscape", "point"], time_limit=0.1)
    figure.savefig(io.BytesIO(), format="png")  # Read as mathtext, either name raises here.
    assert [text.get_text().strip() for text in figure.axes[1].get_legend().get_texts()] == ["_y", "z"]


def comparison():
    rows = [
        ("p", "a", "converged", 1.0, False, 1.0),
        ("p", "b", "converged", 1.0, False, 4.0),
        ("q", "a", "converged", 2.0, True, 1.0),  # A worse maximum.
        ("q", "b", "stalled", 3.0, True, 9.0),
        ("r", "a", "converged", 5.0, False, 3.0),
        ("r", "b", "rejected", -7.0, False, 1.0),  # Lower and quicker, but false.
        ("s", "a", "converged", 0.0, False, 1.0),
        ("s", "b", "interrupted", math.nan, False, math.nan),
    ]
    table = pd.DataFrame(rows, columns=["problem", "method", "status", "objective", "maximize", "time"])
    return table.assign(success=table["status"].isin(["converged", "stalled"]))


def test_profiles_count_only_verified_best_values():
    ratios = performance_ratios(comparison(), "time")
    assert ratios.to_dict("list") == {"a": [1, math.inf, 1], "b": [4, 1, math.inf]}
    (axes,) = plot(comparison()).axes
    assert marks(axes, "b (2 of 3)")[:2] == pytest.approx(np.array([[1, 1 / 3], [4, 2 / 3]]))


def test_a_comparison_without_a_success_is_still_drawn():
    (axes,) = plot(comparison().assign(success=False)).axes
    assert not marks(axes, "a (0 of 3)")[:, 1].any()


def test_a_sweep_is_drawn_against_its_parameter():
    model = Model()
    y = model.follower.variable("y")
    model.leader.minimize(y**2)
    model.leader.subject_to(y <= 2.5)
    model.follower.minimize((y - model.parameter("p", 0.0)) ** 2)
    axes = plot(sweep(model, "p", [2, 1, 3])).axes[0]
    assert axes.lines[0].get_xydata() == pytest.approx(np.array([[1, 1], [2, 4], [3, np.nan]]), nan_ok=True)
    assert marks(axes, "no verified solution")[0, 0] == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "landscpe"}, "Did you mean 'landscape'"),
        ({"over": "y"}, "no variable 'y'"),
        ({"over": {"x": (3, 1)}}, "increasing"),
        ({"problem": "Bard1988Ex2"}, "Pass the problem that was solved"),
        ({"path": "picture.doc"}, "picture format"),
        ({"time_limit": 0}, "positive"),
        ({"result": pd.DataFrame({"a": [1]})}, "compare or sweep"),
    ],
)
def test_bad_arguments_are_explained(result, arguments, message):
    with pytest.raises(OptionError, match=message):
        plot(**{"result": result, **arguments})


def test_a_third_party_history_may_have_any_columns(result):
    assert titles(plot(replace(result, _history=[{"objective": 2.0}, {"note": "x"}]), kind="convergence")) == [
        "Objective"
    ]


def test_plotting_leaves_pyplot_and_the_settings_alone(tmp_path):
    script = """
import sys, matplotlib, sensbilevel
before = dict(dict.items(matplotlib.rcParams))
sensbilevel.plot(sensbilevel.solve("Bard1988Ex1"), time_limit=0.1, path="p.pdf")
assert "matplotlib.pyplot" not in sys.modules and dict(dict.items(matplotlib.rcParams)) == before
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert (tmp_path / "p.pdf").read_bytes().startswith(b"%PDF")
