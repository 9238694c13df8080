"""A nonconvex follower's lower well is found, however loose its box, and whatever is added to its objective."""

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model, solve, verify

SHAPES = {
    "quartic": lambda u, m: (u**2 - 1) ** 2,
    "sextic": lambda u, m: (u**2 - 1) ** 2 * (u**2 + 1),
    "waves": lambda u, m: u**2 / 4 + m.cos(3 * u),
}
GRID = np.linspace(-2, 2, 400_001)


def wells(shape, tilt):
    """The positions of the well on the left, which a positive tilt makes the lower one, and of that on the right."""
    values = SHAPES[shape](GRID, np) + tilt * GRID
    return [GRID[side][values[side].argmin()] for side in (GRID < 0, GRID > 0)]


def two_wells(shape, reach, centre=0.0, unit=1.0, constant=0.0, size=1, tilt=0.2):
    """The wells lie along the diagonal, and the leader would like the one on the right."""
    model = Model()
    x = model.leader.variable("x", lower=0.5, upper=1)
    ends = {"lower": (centre - reach) * unit, "upper": (centre + reach) * unit, "start": (centre + 1) * unit}
    y = model.follower.variable("y", size=size, **ends) / unit - centre
    u = ca.sum1(y) / size
    model.follower.minimize(SHAPES[shape](u, ca) + tilt * x * u + 20 * ca.sumsqr(y - u) + constant * (1 + x))
    model.leader.minimize(x - u)
    return model


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "setting",
    [
        {"reach": 3e3},
        {"reach": 1e9, "unit": 1e-3},
        {"reach": 1e6, "centre": 350.0, "constant": 1e6},
        {"reach": np.inf, "centre": 5e4},
        {"reach": 1e3, "size": 2, "unit": 1e3},
    ],
    ids=str,
)
def test_the_upper_well_is_refuted_and_the_lower_one_found(shape, setting):
    model, (left, right) = two_wells(shape, **setting), wells(shape, 0.1)
    centre, unit = setting.get("centre", 0), setting.get("unit", 1)
    certificate = verify(model, 0.5, np.full(setting.get("size", 1), (centre + right) * unit))
    assert not certificate.feasible and certificate.better_reply / unit - centre == pytest.approx(left, abs=1e-3)
    assert solve(model).objective == pytest.approx(0.5 - left, abs=1e-3)


def test_a_tie_between_wells_is_seen_in_a_loose_box():
    model = two_wells("quartic", 1e6, centre=350.0, tilt=0)
    assert verify(model, 0.5, 351).worst_objective == pytest.approx(1.5, abs=1e-4)


@pytest.mark.parametrize("pessimistic", [False, True])
def test_a_proof_confirms_the_follower(pessimistic, monkeypatch):
    """Held to the scale of the whole box, the search accepts the upper well. Only the global solver refutes it."""
    monkeypatch.setattr("sensbilevel.solvers.search.zoom.MOST_CENTRES", 0)
    monkeypatch.setattr("sensbilevel.solvers.search.searcher.CLEAR_GAIN", np.inf)
    model, (left, right) = two_wells("quartic", 3e3, constant=1e4), wells("quartic", 0.1)
    assert verify(model, 0.5, right).feasible and not verify(model, 0.5, right, prove=True).feasible
    result = solve(model, pessimistic=pessimistic, prove=True)
    assert result.objective == pytest.approx(0.5 - left, abs=1e-3)
    assert result.certificate.follower_optimality == "global"


def test_a_bowl_that_no_axis_passes_through():
    model = Model()
    x = model.leader.variable("x", lower=0, upper=1)
    u = model.follower.variable("y", size=2, lower=280, upper=1e6) - 300
    model.follower.minimize(ca.fmin(ca.sumsqr(u + 2), 4 * ca.sumsqr(u - 2.5) - 1))
    model.leader.minimize(x)
    assert verify(model, 0, [298, 298]).better_reply == pytest.approx([302.5, 302.5], abs=1e-3)
