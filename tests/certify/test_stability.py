"""Solution maps whose modulus is known in closed form."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest

from sensbilevel import BilevelProblem, OptionError, QVIProblem, respond, stability

x, y, s = (ca.SX.sym(name) for name in "xys")
X, Y, S = (ca.SX.sym(name, 2) for name in "XYS")


def scalar(f, **parts):
    return BilevelProblem(x=x, y=y, F=0, f=f, **parts)


def test_at_a_vertex_the_bound_is_the_modulus():
    M = np.array([[2.0, -1.0], [0.5, 30.0]])
    found = stability(BilevelProblem(x=X, y=Y, F=0, f=ca.sumsqr(Y + 100), g=M @ X - Y), [1, 1])
    assert found.lipschitz and found.regular and found.coderivative_test
    assert found.bound_status == "finite"
    assert found.bound == pytest.approx(np.linalg.norm(M, 2)) == found.modulus


def test_a_moving_set_enters_through_the_total_derivative():
    # y = x + y / 2 on the boundary
    found = stability(QVIProblem(x=x, y=y, s=s, F=0, f0=1 + y**2, g0=x + y / 2 - s), 1.5)
    assert found.y == pytest.approx([3])
    assert (found.modulus, found.bound) == pytest.approx((2, 2))


def test_a_nonlinear_qvi_after_the_papers_example():
    g0 = [Y[0] * S[0] - X[0] ** 2, 3 * Y[1] * S[1] - X[1] ** 2]
    problem = QVIProblem(x=X, y=Y, s=S, F=0, f0=[-Y[0], -2 * Y[1]], g0=g0)
    found = stability(problem, [1, 2], [1, 2 / math.sqrt(3)])
    assert (found.modulus, found.bound) == pytest.approx((1, 1))


@pytest.mark.parametrize("convert", [lambda problem: problem, QVIProblem.from_bilevel])
def test_in_the_interior_the_formula_would_give_zero_and_is_withheld(convert):
    found = stability(convert(scalar((y - 3 * x) ** 2, y_bounds=(-5, 5))), 1)
    assert found.modulus == pytest.approx(3)
    assert found.coderivative_test and found.bound_status == "inconclusive" and math.isnan(found.bound)


def test_the_modulus_is_in_the_users_units():
    found = stability(scalar(1e-4 * (y - 250 * x) ** 2, x_bounds=(0, 0.01), y_bounds=(0, 1e3)), 0.004)
    assert found.modulus == pytest.approx(250)


def test_a_face_of_optimal_replies_has_a_bound_but_no_derivative():
    # S(x) is the line y1 + y2 = 3x, which moves by 3 / sqrt(2) per unit of x.
    found = stability(BilevelProblem(x=x, y=Y, F=0, f=ca.sum1(Y), g=3 * x - ca.sum1(Y)), 1, [1, 2])
    assert found.lipschitz and not found.regular and math.isnan(found.modulus)
    assert found.bound == pytest.approx(3 / math.sqrt(2))


def test_constraints_without_multiplier_keep_their_sign():
    # S(x) = {y1 <= x, y2 <= -x}: with free signs the bound would be sqrt(2).
    found = stability(BilevelProblem(x=x, y=Y, F=0, f=0, g=[Y[0] - x, Y[1] + x]), 0, [0, 0])
    assert found.bound == pytest.approx(1)


def test_an_infinite_bound_does_not_refute_the_lipschitz_property():
    found = stability(scalar(y, g=[x - y, -x - y]), 0)  # y = |x|
    assert found.coderivative_test is False
    assert found.bound == math.inf and found.bound_status == "infinite"
    assert found.lipschitz is not False


@pytest.mark.parametrize("bounds", [(0, None), (None, 0)])
def test_at_a_kink_the_steeper_side_counts(bounds):
    found = stability(scalar((y - 2 * x) ** 2, y_bounds=bounds), 0)
    assert found.lipschitz and not found.regular
    assert found.modulus == pytest.approx(2)


def test_a_constraint_that_stays_weakly_active_is_no_obstacle():
    problem = BilevelProblem(x=x, y=Y, F=0, f=(Y[0] - x) ** 2 + Y[1] ** 2, y_bounds=(0, None))
    assert stability(problem, 1).modulus == pytest.approx(1)


def test_tangent_constraints_do_not_pass_for_a_vertex():
    assert stability("DempeDutta2012Ex31", [1, 1]).lipschitz is not True


NOT_LIPSCHITZ = {
    "cube root": (scalar(y**4 / 4 - x * y, y0=1), 0, None),
    "cube root as a QVI": (QVIProblem(x=x, y=y, s=s, F=0, f0=y**3 - x), 0, 0),
    "square root": (scalar(y, g=y**2 - x), 0, 0),
    "square root, found by the solver": (scalar(y, g=y**2 - x, y0=1), 0, None),
    "switch, from within the face": (scalar(x * y, y_bounds=(-1, 1)), 0, 0.3),
    "switch, from its end": (scalar(x * y, y_bounds=(-1, 1)), 0, -1),
    "fold of a moving set": (QVIProblem(x=x, y=y, s=s, F=0, f0=1, g0=y + y**2 - x - s), 0, 0),
    "edge of the domain": (scalar(y**2, g=x - y, y_bounds=(None, 1)), 1, None),
    "jump between tied minima": (scalar((y**2 - 1) ** 2 + x * y, y_bounds=(-2, 2)), 0, 1),
}


@pytest.mark.parametrize("name", NOT_LIPSCHITZ)
def test_maps_that_are_not_lipschitz(name):
    found = stability(*NOT_LIPSCHITZ[name])
    assert found.lipschitz is False and found.modulus == math.inf
    assert found.bound_status != "finite" and not found.regular


def test_a_tie_that_persists_is_no_jump():
    found = stability(scalar((y**2 - x) ** 2, y_bounds=(-3, 3)), 4, 2)
    assert found.modulus == pytest.approx(0.25)
    assert found.follower_optimality == "search"


@pytest.mark.parametrize(
    "problem",
    [
        scalar(y, g=ca.fabs(x) - y),
        scalar((y - ca.fmax(x, 0)) ** 2),
        scalar(y, g=ca.sqrt(x) - y),
        scalar((y - x) ** 4),
    ],
    ids=["abs", "max", "infinite slope", "flat minimum"],
)
def test_nothing_is_claimed_where_derivatives_mislead(problem):
    found = stability(problem, 0, 0)
    assert found.lipschitz is None
    assert math.isnan(found.modulus) and math.isnan(found.bound)


def test_convexity_at_one_x_alone_gives_no_bound():
    found = stability(scalar(y - x * y**2, y_bounds=(0, None)), 0, 0)
    assert found.follower_optimality == "search" and found.bound_status == "inconclusive"


def test_a_kink_elsewhere_does_not_matter():
    assert stability(scalar(y, g=2 * ca.fabs(x) - y), -1).bound == pytest.approx(2)


@pytest.mark.parametrize("seed", range(12))
def test_no_bound_is_below_a_difference_quotient(seed):
    rng = np.random.default_rng(seed)
    A, B, cost = rng.normal(size=(3, 2)), rng.normal(size=(3, 2)), 5 * rng.normal(size=2)
    f = ca.dot(cost, Y) + seed % 2 * ca.sumsqr(Y - rng.normal(size=(2, 2)) @ X)
    problem = BilevelProblem(x=X, y=Y, F=0, f=f, g=A @ Y + B @ X - 1, y_bounds=(-9, 9))
    found = stability(problem, [0, 0])
    columns = [(respond(problem, move).y - respond(problem, -move).y) / 2e-5 for move in 1e-5 * np.eye(2)]
    assert found.modulus == pytest.approx(np.linalg.norm(columns, 2), rel=1e-5, abs=1e-7)
    assert not found.bound < found.modulus
    assert seed % 2 or found.bound_status == "finite"


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_a_large_follower(symbol):
    x, y = symbol.sym("x"), symbol.sym("y", 400)
    inside = stability(BilevelProblem(x=x, y=y, F=0, f=ca.sumsqr(y - x)), 1)
    assert inside.modulus == pytest.approx(20) and inside.bound_status == "inconclusive"
    assert stability(BilevelProblem(x=x, y=y, F=0, f=ca.sumsqr(y), g=x - y), 1).bound == pytest.approx(20)


def test_without_a_leader_nothing_moves():
    found = stability(BilevelProblem(y=y, F=y, f=(y - 1) ** 2), None)
    assert found.lipschitz and found.modulus == found.bound == 0


def test_the_leaders_constraints_play_no_part():
    assert stability(scalar((y - x) ** 2, G=y - 1, x_bounds=(0, 1)), 7).modulus == pytest.approx(1)


def test_a_point_off_the_graph_is_refused():
    with pytest.raises(OptionError, match="does not solve"):
        stability("ClarkWesterberg1990", 1.5, 3)
    with pytest.raises(OptionError, match="infeasible"):
        stability("ClarkWesterberg1990", 7)
    with pytest.raises(OptionError, match="2 entries"):
        stability("ClarkWesterberg1990", [1, 2])


def test_the_report_prints_and_pickles():
    found = pickle.loads(pickle.dumps(stability("ClarkWesterberg1990", 1)))
    assert "exact modulus       2" in str(found) and "vertex" in found._repr_html_()
