"""The tuning of weights between loose bounds or on a plateau, against other solvers of the same fits."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize

from sensbilevel import Model, solve


def lasso_data(seed, features=40, samples=60):
    random = np.random.default_rng(seed)
    A, V = random.normal(size=(2, samples, features))
    truth = random.normal(size=features) * (random.random(features) < 0.2)
    return A, A @ truth + random.normal(size=samples), V, V @ truth + random.normal(size=samples)


def lasso_by_proximal_steps(A, b, weights):
    """Return a column of coefficients for each weight."""
    step = len(b) / np.linalg.norm(A, 2) ** 2
    y = np.zeros((A.shape[1], len(weights)))
    for _ in range(2000):
        y = y - step * A.T @ (A @ y - b[:, None]) / len(b)
        y = np.sign(y) * np.maximum(np.abs(y) - step * weights, 0)
    return y


@pytest.mark.parametrize("seed", [6, 8], ids=["among close kinks", "at a weight of zero"])
def test_a_loose_bound_does_not_stop_the_tuning_of_a_lasso(seed):
    A, b, V, v = lasso_data(seed)
    model = Model(symbol=ca.MX)
    x = model.leader.variable("x", lower=0, upper=1000, start=1)
    y = model.follower.variable("y", size=A.shape[1])
    model.follower.minimize(ca.sumsqr(ca.DM(A) @ y - b) / 2 / len(b) + x * ca.norm_1(y))
    model.leader.minimize(ca.sumsqr(ca.DM(V) @ y - v) / len(v))
    fits = lasso_by_proximal_steps(A, b, np.geomspace(0.01, 1, 60))
    assert solve(model).objective <= 1.001 * np.mean((V @ fits - v[:, None]) ** 2, axis=0).min()


def test_ridge_weights_that_go_far_from_their_start_end_where_little_is_left_to_gain():
    size = 120
    random = np.random.default_rng(1)
    A = random.normal(size=(150, size))
    V = random.normal(size=(450, size))
    truth = random.normal(size=size) * (random.random(size) < 0.3)
    b = A @ truth + 2 * random.normal(size=len(A))
    v = V @ truth + 2 * random.normal(size=len(V))
    model = Model(symbol=ca.MX)
    x = model.leader.variable("x", size=size, lower=1e-3, upper=1e6, start=1)
    y = model.follower.variable("y", size=size)
    model.follower.minimize(ca.sumsqr(ca.DM(A) @ y - b) + ca.dot(x, y * y))
    model.leader.minimize(ca.sumsqr(ca.DM(V) @ y - v) / len(v))

    def loss_and_slope(weights):
        H = A.T @ A + np.diag(weights)
        fit = np.linalg.solve(H, A.T @ b)
        errors = V @ fit - v
        return np.mean(errors**2), -np.linalg.solve(H, 2 * V.T @ errors / len(v)) * fit

    result = solve(model)
    options = {"maxiter": 300, "ftol": 0, "gtol": 0}
    further = minimize(loss_and_slope, result.x, jac=True, bounds=[(1e-3, 1e6)] * size, options=options)
    assert further.fun > 0.999 * result.objective


def test_the_weights_of_a_hinge_loss_leave_the_plateau_on_which_the_fit_is_a_vertex():
    random = np.random.default_rng(0)
    A = random.normal(size=(600, 60))
    Z = A * np.sign(A @ random.normal(size=60) + random.normal(size=600))[:, None]
    model = Model(symbol=ca.MX)
    x = model.leader.variable("x", size=600, lower=0, upper=1, start=0.5)
    y = model.follower.variable("y", size=60)
    margins = ca.DM(Z) @ y
    model.follower.minimize(ca.dot(x, ca.fmax(0, 1 - margins)) + ca.sumsqr(y))
    model.leader.minimize(ca.sumsqr(margins - 1))
    least_squares = np.linalg.lstsq(Z, np.ones(600), rcond=None)[1][0]  # No weights can beat it.
    assert solve(model).objective <= 1.05 * least_squares  # The plateau lies twenty times as high.
