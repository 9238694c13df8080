"""`verify`: verdicts, stationarity, regularity and multipliers against hand calculation."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from small_problems import problem

from sensbilevel import OptionError, load, solve, verify


def test_a_regular_optimum_and_its_mpcc_multipliers():
    certificate = verify("ClarkWesterberg1990", [1], [3])
    assert certificate.feasible and (certificate.stationarity, certificate.follower_optimality) == ("S", "convex")
    assert certificate.licq and certificate.strict_complementarity and certificate.second_order_sufficient
    assert_allclose(certificate.follower_multipliers.inequalities, [4, 0, 0])
    # pi is negative on a strongly active constraint, which the corrected sign rules allow.
    assert_allclose(certificate.mpcc_multipliers.pi, [-2, 0, 0], atol=1e-9)


def test_mpcc_multipliers_solve_the_adjoint_system():
    # y = x / 2 minimises the follower, and F_y + 8 nu = 0 with F_y = 2 (y - 2) = -3.2.
    built = problem(F=lambda x, y: x**2 + (y - 2) ** 2, f=lambda x, y: (2 * y - x) ** 2, g=lambda x, y: 3 * y - 30)
    multipliers = verify(built, [0.8], [0.4]).mpcc_multipliers
    assert_allclose([multipliers.nu[0], multipliers.pi[0], multipliers.xi[0]], [0.4, 0, 1.2], atol=1e-9)


def test_the_sparse_adjoint_gives_the_same_multipliers():
    built = problem(
        m=300,
        F=lambda x, y: x**2 + ca.sumsqr(y - 2) / 300,
        f=lambda x, y: ca.sumsqr(2 * y - x),
        g=lambda x, y: 3 * y - 30,
    )
    certificate = verify(built, [0.8], np.full(300, 0.4))
    assert certificate.stationarity == "S" and certificate.second_order_sufficient
    assert_allclose(certificate.mpcc_multipliers.nu, 0.4 / 300)
    assert_allclose(certificate.mpcc_multipliers.xi, 1.2 / 300)


@pytest.mark.parametrize(("x", "y"), [(1.5, 4), (2, 5)])
def test_feasible_but_not_stationary(x, y):
    certificate = verify("ClarkWesterberg1990", [x], [y])
    assert certificate.feasible and certificate.stationarity == "none"
    assert certificate.strict_complementarity == (x != 2)


def test_b_stationary_but_not_strongly():
    # After Scheel and Scholtes: y = max(x, 0), and a second copy of it breaks MPCC-LICQ.
    built = problem(
        2, F=lambda x, y: 2 * y - x[0] - x[1], G=lambda x, y: [x[1] - 4 * y, x[1] - 4 * (y - x[0])],
        f=lambda x, y: (y - x[0]) ** 2 / 2, y_bounds=(0, np.inf),
    )  # fmt: skip
    assert verify(built, [0, 0], [0]).stationarity == "B"


def test_mirrlees_kkt_point_is_rejected_with_the_better_reply():
    x = 1.99

    def slope(y):
        return x * (y + 1) * np.exp(-((y + 1) ** 2)) + (y - 1) * np.exp(-((y - 1) ** 2))

    certificate = verify("Mirrlees1999", [x], [brentq(slope, 0.7, 1)])
    assert certificate.objective == pytest.approx(0.011, abs=1e-3)
    assert not certificate.feasible and certificate.follower_optimality == "search"
    assert certificate.better_reply[0] == pytest.approx(brentq(slope, -1, -0.7))
    assert certificate.follower_gap > 0.9 and "can do better" in certificate.message


def test_a_tie_makes_mirrlees_optimum_b_stationary():
    result = solve("Mirrlees1999")
    assert result.objective == pytest.approx(1.002, abs=1e-3) and result.certificate.stationarity == "B"


def test_a_maximiser_of_the_follower_is_rejected():
    assert not verify(problem(F=lambda x, y: x, f=lambda x, y: -(y**2), y_bounds=(-1, 1)), [0], [0]).feasible


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_the_verdict_does_not_depend_on_the_size_of_the_objective(size):
    built = problem(F=lambda x, y: x, f=lambda x, y: size * (y - x) ** 2, x_bounds=(0, 1), y_bounds=(0, 1))
    assert verify(built, [0.5], [0.5]).feasible
    certificate = verify(built, [0.5], [0.51])
    assert not certificate.feasible and certificate.follower_gap == pytest.approx(size * 1e-4)


@pytest.mark.parametrize("trace", [1e-10, 4.5e-14, 1e-30, 0.0])
def test_trace_amounts_do_not_hide_a_better_reply(trace):
    steam = 4.5
    amounts = [trace, steam - 2 + 4 * trace, 2 * trace, 1 - 3 * trace, 4 - 6 * trace]
    assert not verify("SteamReformer", [1185, 21, steam], amounts).feasible


def test_feasibility_needs_no_multipliers():
    assert verify("Dempe1992b", [0], [0]).feasible
    assert not verify("Dempe1992b", [0], [0]).licq
    assert not verify("Dempe1992b", [1e-4], [0]).feasible


def test_violations_are_named():
    certificate = verify("ClarkWesterberg1990", [9], [5])
    assert not certificate.feasible and certificate.leader_violation == 1 and certificate.follower_violation == 5
    assert "the leader's bound on x" in certificate.violated
    assert "the follower's constraint x + 2*y <= 14" in certificate.violated


@pytest.mark.parametrize(("x", "unique"), [(1, True), (0, False)])
def test_second_order_sufficiency_of_a_linear_follower(x, unique):
    built = problem(F=lambda x, y: x, f=lambda x, y: x * y, y_bounds=(0, 1))
    assert verify(built, [x], [0]).second_order_sufficient == unique


def test_the_tolerance_is_the_users():
    clark = load("ClarkWesterberg1990")
    assert not verify(clark, [1], [2.9999]).feasible and verify(clark, [1], [2.9999], tolerance=1e-3).feasible
    with pytest.raises(OptionError, match="tolerance"):
        verify(clark, [1], [3], tolerance=0)
