"""Followers over dense data, whose derivatives are too large to write out."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit
from small_problems import problem

from sensbilevel import solve
from sensbilevel.follower.workspace import workspace

FEATURES, SAMPLES = 24, 80


@pytest.fixture(scope="module")
def tuning():
    """Ridge-penalised logistic regression, and the least validation loss by nested SciPy solves."""
    generator = np.random.default_rng(0)
    data = generator.normal(size=(2 * SAMPLES, FEATURES))
    labels = np.sign(data @ generator.normal(size=FEATURES) + 2 * generator.normal(size=2 * SAMPLES))
    train, held_out = np.split(data * labels[:, None], 2)

    def loss(rows, y):
        return ca.sum1(ca.log(1 + ca.exp(-ca.DM(rows) @ y))) / SAMPLES

    def validation(x):
        fit = minimize(
            lambda y: float(loss(train, y)) + np.exp(x) * y @ y,
            np.zeros(FEATURES),
            jac=lambda y: 2 * np.exp(x) * y - expit(-train @ y) @ train / SAMPLES,
            tol=1e-9,
        )
        return float(loss(held_out, fit.x))

    built = problem(
        m=FEATURES,
        F=lambda x, y: loss(held_out, y),
        f=lambda x, y: loss(train, y) + ca.exp(x) * ca.sumsqr(y),
        x_bounds=(-8, 2),
    )
    return built, minimize_scalar(validation, bounds=(-8, 2)).fun


def test_a_stationary_point_needs_no_third_derivatives(tuning):
    built, best = tuning
    result = solve(built, multistart=3)
    assert result.status == "converged" and result.objective == pytest.approx(best, abs=1e-7)
    assert result.certificate.follower_optimality == "convex"
    assert not workspace(built).pieces._programs


def test_the_polish_takes_them_by_sweeps(tuning):
    built, best = tuning
    result = solve(built, options={"max_iterations": 1, "max_inner_evaluations": 1})
    assert result.status == "converged" and result.objective == pytest.approx(best, abs=1e-7)
    assert {type(program.form.v) for program in workspace(built).pieces._programs.values()} == {ca.MX}


@pytest.mark.parametrize("warm_path", [True, False])
def test_a_dense_quadratic_follower_matches_its_closed_form(warm_path):
    m, k, generator = 110, 40, np.random.default_rng(1)
    root, rows = generator.normal(size=(m, m)), generator.normal(size=(k, m))
    hessian = root @ root.T / m + np.eye(m)
    push, target = generator.normal(size=(2, m))
    system = np.block([[hessian, rows.T], [rows, np.zeros((k, k))]])
    slope = np.linalg.solve(system, np.append(push, np.zeros(k)))[:m]  # y(x) = slope * x
    built = problem(
        m=m,
        F=lambda x, y: ca.sumsqr(y - target - slope),
        f=lambda x, y: ca.bilin(ca.DM(hessian), y, y) / 2 - x * ca.dot(ca.DM(push), y),
        h=lambda x, y: ca.DM(rows) @ y,
    )
    result = solve(built, options={"warm_path": warm_path})
    assert result.status == "converged"
    assert_allclose(result.x, 1 + slope @ target / (slope @ slope), atol=1e-4)
    assert_allclose(result.y, slope * result.x, atol=1e-8)
