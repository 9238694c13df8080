"""Nothing but a row's real magnitude may widen its tolerance."""

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.robust.requirements import Requirements


def excess(row, design, case, recourse=None, set_row=None, **variable):
    """The excess of row(x, u, z) at one point."""
    model = Model("Sizes")
    x = model.leader.variable("x")
    model.leader.minimize(x)
    cases = model.for_all("cases")
    u = cases.variable("u", **variable)
    if set_row is not None:
        cases.subject_to(*set_row(u))
    cases.require(row(x, u, None if recourse is None else cases.recourse("z")))
    point = [np.array([] if value is None else [value], float) for value in (design, case, recourse)]
    with np.errstate(all="ignore"):
        return Requirements(model.build()._robust[0]).case(*point).excess


@pytest.mark.parametrize(
    "row, case",
    [
        (lambda x, u, z: 1 / u <= x, 1e-12),
        (lambda x, u, z: -ca.log(u) <= x, 1e-14),
        (lambda x, u, z: ca.tan(2 * u) <= x, np.pi / 4),
        (lambda x, u, z: 30.001 - 1e9 * u <= x, 0.0),
        (lambda x, u, z: 1e-6 * ca.fmax(0, 31 - 1e9 * u) <= 1e-6 * x, 0.0),
    ],
)
def test_a_steep_slope_excuses_no_violation(row, case):
    assert excess(row, 30.0, case, lower=0, upper=1) > 10 * TOLERANCE


def test_open_bounds_do_not_hide_small_units():
    assert excess(lambda x, u, z: u <= x, 0.99e-6, 1e-6, set_row=lambda u: [u >= 0, u <= 1e-6]) > 10 * TOLERANCE
    assert excess(lambda x, u, z: u - z <= x, 0.0, 1e-6, 0.5e-6, lower=0, upper=1e-6) > 10 * TOLERANCE


def test_a_big_m_on_an_integer_case_excuses_only_its_rounding():
    assert excess(lambda x, u, z: x + 1e3 * u >= 1e-6, 0.5e-6, 0.0, binary=True) > 10 * TOLERANCE


def test_rounding_is_no_violation():
    assert excess(lambda x, u, z: 1e9 * u - 1e9 * x <= 0, 1.0, 1 + 1e-14, lower=0, upper=2) < TOLERANCE
    assert excess(lambda x, u, z: x - ca.sin(u) <= 0, 1e-12, 0.0, lower=0, upper=2) < TOLERANCE
