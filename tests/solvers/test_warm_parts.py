"""The proximal method, the convexified Hessian and basin hopping, each against a closed form."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import brentq

from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.degenerate.proximal import ProximalNewton
from sensbilevel.solvers.formulation import Formulation, SymbolicProgram
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.search.hopping import hop
from sensbilevel.solvers.search.samples import BlockSearch, Sampler
from sensbilevel.solvers.search.together import Posed
from sensbilevel.solvers.solution import Effort, Scale
from sensbilevel.solvers.sqp.convexify import convexify

NO_PARAMETER = np.zeros(0)


@pytest.mark.parametrize("seed", range(3))
def test_the_proximal_method_projects_on_a_simplex_whose_row_is_stated_twice(seed):
    n = 80
    target = np.random.default_rng(seed).normal(size=n)
    v = ca.SX.sym("v", n)
    rows = ca.vertcat(ca.sum1(v), 2 * ca.sum1(v))
    program = Program(Formulation(v, ca.SX(0, 1), ca.sumsqr(v - target) / 2, rows, convex=True))
    limits = Limits(np.append(np.zeros(n), [5, 10]), np.append(np.full(n, np.inf), [5, 10]))

    found = ProximalNewton(program.point)(np.ones(n), NO_PARAMETER, limits, None, Effort())

    threshold = brentq(lambda level: np.maximum(target - level, 0).sum() - 5, -9, 9)
    assert found.optimal
    assert_allclose(found.v, np.maximum(target - threshold, 0), atol=1e-6)
    assert found.multipliers[n:] @ [1, 2] == pytest.approx(threshold, abs=1e-5)


def newton_step(H, normals, gradient, distances):
    """Solve the KKT system of an equality-constrained QP, for the step and the multipliers."""
    count = len(normals)
    matrix = np.block([[H, normals.T], [normals, np.zeros((count, count))]])
    return np.split(np.linalg.solve(matrix, np.append(-gradient, distances)), [len(H)])


def test_convexifying_keeps_newtons_step_and_corrects_its_multiplier():
    H = np.array([[2.0, 0.5, 1.0], [0.5, 1.0, 0.0], [1.0, 0.0, -3.0]])
    normals = np.array([[0.0, 0.0, 1.0]])
    gradient = np.array([1.0, -2.0, 0.5])

    convex = convexify(H, 3.0, normals, np.ones(1, bool), 1e-2)

    assert np.linalg.eigvalsh(H).min() < 0 < np.linalg.eigvalsh(convex.H).min()
    exact_step, exact_multiplier = newton_step(H, normals, gradient, 0.3)
    step, multiplier = newton_step(convex.H, normals, gradient, 0.3)
    assert_allclose(step, exact_step)
    assert_allclose(multiplier + convex.correction @ step, exact_multiplier)


def test_convexifying_mirrors_negative_curvature_along_the_constraints():
    H = np.array([[-2.0, 0.5, 1.0], [0.5, 1.0, 0.0], [1.0, 0.0, 3.0]])
    normals = np.array([[0.6, 0.0, 0.8]])
    Z = null_space(normals)

    convex = convexify(H, 3.0, normals, np.ones(1, bool), 1e-2)

    curvatures = np.linalg.eigvalsh(Z.T @ H @ Z)
    assert curvatures.min() < 0
    assert_allclose(np.linalg.eigvalsh(Z.T @ convex.H @ Z), np.sort(np.abs(curvatures)))


def test_hopping_moves_many_coordinates_to_their_better_wells():
    # Each coordinate has a well near 1 and a deeper one near -1. One coordinate to a hop would not be enough.
    n = 30
    v = ca.SX.sym("v", n)
    form = Formulation(v, ca.SX(0, 1), ca.sum1((v**2 - 1) ** 2 + 0.2 * v), ca.SX(0, 1))
    limits = Limits(np.full(n, -2.0), np.full(n, 2.0))
    search = BlockSearch(Program(form), Sampler(form, limits.at(slice(n, None))), limits, np.zeros(n))
    shallow = search.minima(NO_PARAMETER, [np.ones(n)])

    best = hop([Posed(search, NO_PARAMETER)], [shallow])[0][0]

    deeper, _, shallower = np.sort(np.roots([4, 0, -4, 0.2]))
    assert_allclose(shallow[0].v, shallower, atol=1e-7)
    assert_allclose(best.v, deeper, atol=1e-7)


def test_samplers_share_their_function_but_not_their_coefficients(monkeypatch):
    v = ca.SX.sym("v")
    coefficient = ca.SX.sym("coefficient")
    shared = SymbolicProgram(v, ca.SX(0, 1), coefficient * v**2, v - coefficient, coefficient)
    limits = Limits(np.array([-9.0, -np.inf]), np.array([9.0, 0.0]))
    first = Sampler(Formulation.of(shared, np.array([2.0])), limits)
    monkeypatch.delattr(ca, "Function")
    second = Sampler(Formulation.of(shared, np.array([5.0])), limits)

    points = np.array([[1.0], [3.0]])
    scale = Scale(np.ones(2), 1.0, NO_PARAMETER)
    assert first(points, NO_PARAMETER, scale).tolist() == [[2, 18], [0, 1]]
    assert second(points, NO_PARAMETER, scale).tolist() == [[5, 45], [0, 0]]
