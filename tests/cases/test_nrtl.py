"""The NRTL fit. The reference values come from the convex hull of the mixing energy, and SciPy's least squares."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit, fsolve

from sensbilevel import ModelError, confidence, load, respond, solve, verify

NAME = "NRTLHexaneSulfolane"
MODEL_FILE = Path(__file__).parents[2] / "problems" / "cases" / f"{NAME}.py"
MEASURED_SPLIT = [0.0584, 0.9788, 0.5]  # xa, xb and beta at 393.92 K


def own_data(tmp_path, text, encoding="utf-8", **parameters):
    path = tmp_path / "lines.csv"
    path.write_bytes(text.encode(encoding))
    return load(NAME, {"data": path, **parameters})


def test_all_tie_lines(drawn):
    result = solve(NAME)  # the first of the 20 starts that experiments/case_studies.py runs
    assert result.success
    assert result.objective == pytest.approx(1.239639e-4, rel=1e-5)
    assert result.x == pytest.approx([3.991274, 7.455519, 2.704459, 6.044834], rel=1e-4)
    assert result["xa"][[0, 5, 12]] == pytest.approx([0.010403, 0.041795, 0.111655], abs=2e-6)
    assert result["xb"][[0, 5, 12]] == pytest.approx([0.998283, 0.988953, 0.959091], abs=2e-6)
    lines = drawn(result)
    assert (lines["measured"].shape, lines["NRTL fit"][0].tolist()) == ((26, 2), [result["xa"][0], 300.3])


def test_the_errors_are_those_of_scipy_on_equal_activities():
    result = solve(NAME)
    T, *measured = np.transpose(runpy.run_path(str(MODEL_FILE))["TIE_LINES"])

    def log_activities(x, tau12, tau21):
        G12, G21 = np.exp(-0.3 * tau12), np.exp(-0.3 * tau21)
        first, second = x + (1 - x) * G21, 1 - x + x * G12
        return np.array([
            np.log(x) + (1 - x) ** 2 * (tau21 * (G21 / first) ** 2 + tau12 * G12 / second**2),
            np.log(1 - x) + x**2 * (tau12 * (G12 / second) ** 2 + tau21 * G21 / first**2),
        ])  # fmt: skip

    def splits(_, A12, B12, A21, B21):
        taus = A12 + B12 * (350 / T - 1), A21 + B21 * (350 / T - 1)

        def imbalance(x):
            return np.ravel(log_activities(x[: len(T)], *taus) - log_activities(x[len(T) :], *taus))

        return fsolve(imbalance, result.y[: 2 * len(T)], xtol=1e-11)

    _, covariance = curve_fit(splits, None, np.ravel(measured), result.x)
    assert confidence(NAME, result).attrs["covariance"].to_numpy() == pytest.approx(covariance, rel=1e-3)


def test_one_tie_line_gives_the_true_pair(solved):
    result = solved(NAME, temperature=393.92)
    assert result.success
    assert (result["tau12"], result["tau21"]) == pytest.approx((3.020695, 2.065819), abs=1e-5)
    assert verify(NAME, result.x, MEASURED_SPLIT, parameters={"temperature": 393.92}).feasible


@pytest.mark.parametrize("taus", [(4.055352, 10.691992), (12.659786, 8.589966), (13.581628, 3.789736)])
def test_pairs_with_equal_activities_and_an_unstable_split_are_rejected(taus):
    certificate = verify(NAME, taus, MEASURED_SPLIT, parameters={"temperature": 393.92})
    assert not certificate.feasible
    assert certificate.follower_violation < 1e-12
    assert certificate.follower_gap > 0.01
    assert certificate.better_reply is not None


def test_the_global_split_of_butyl_acetate_and_water(tmp_path):
    """The follower starts in its local minimum. The parameters are McDonald and Floudas's, second-hand."""
    problem = own_data(tmp_path, "T,xa,xb\n298,0.064858,0.935142", alpha=0.391965)
    taus = [3.00498, 4.69071]
    reply = respond(problem, taus)
    assert reply.y[:2] == pytest.approx([0.004557, 0.591987], abs=5e-6)
    assert reply.follower_objective == pytest.approx(-0.02019831, abs=1e-7)
    local = [0.004564, 0.935142, (0.5 - 0.004564) / (0.935142 - 0.004564)]
    for split, value in ((local, -0.01960628), ([0.5, 0.5, 0.5], -0.01757754)):
        certificate = verify(problem, taus, split)
        assert not certificate.feasible
        assert certificate.follower_gap == pytest.approx(value + 0.02019831, abs=1e-6)


def test_own_tie_line_from_a_spreadsheet(tmp_path):
    """Butanol and water, after Letcher and Siswana (1992). The phases come in the other order."""
    text = "Butanol \u2013 Wasser;;\r\n;;\r\nTemperature (K);XA;XB\r\n298,2;0,488;0,019\r\n"
    result = solve(own_data(tmp_path, text, "cp1252", tau_min=-2), multistart=20)
    assert result.success
    assert result.x == pytest.approx([-0.189013, 4.110047], abs=1e-4)


def test_own_tie_lines_give_the_same_problem_as_the_bundled_ones(tmp_path):
    own = own_data(tmp_path, "xb\tT\txa\n0.9788\t393.92\t0.0584\n0.9\t400\t0.1", "utf-16", temperature=393.92)
    bundled = load(NAME, {"temperature": 393.92})
    assert np.array_equal(own.y_bounds, bundled.y_bounds)
    assert float(own.leader([3, 2], [0.1, 0.9, 0.5])[0]) == float(bundled.leader([3, 2], [0.1, 0.9, 0.5])[0])


@pytest.mark.parametrize(
    ("row", "message"),
    [("25,0.1,0.9", "kelvin"), ("300,10,90", "between 0 and 1"), ("300,0.1,", r"^\S*lines.csv, line 2, column 'xb'")],
)
def test_faulty_tie_lines(tmp_path, row, message):
    with pytest.raises(ModelError, match=message):
        own_data(tmp_path, f"T,xa,xb\n{row}")


def test_a_temperature_that_was_not_measured():
    with pytest.raises(ModelError, match=r"Choose from: .*393\.92"):
        load(NAME, {"temperature": 394})
