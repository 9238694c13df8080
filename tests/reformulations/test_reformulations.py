"""Each reformulation's optimum lies to the original's as its relation says."""

import numpy as np
import pytest
from small_problems import problem

from sensbilevel import solve
from sensbilevel.lower.base import WORST_FOR_LEADER
from sensbilevel.reformulations.pessimistic import Optimistic, Tilted, WithWitness
from sensbilevel.reformulations.same_variables import ContinuousNode, InOtherUnits, IntegersHeld


def tied():
    """The follower needs y0 + y1 >= 1 + x, and any split will do. So F is -x at best, and 2 + x at worst."""
    parts = {"F": lambda x, y: 2 * y[0] - x, "f": lambda x, y: y[0] + y[1], "g": lambda x, y: 1 + x - y[0] - y[1]}
    return problem(1, 2, **parts, x_bounds=(0, 1), y_bounds=(0, 5))


def whole():
    """F = (x - 1.4)^2 along the reply y = x."""
    parts = {"F": lambda x, y: (y - 1.4) ** 2, "f": lambda x, y: (y - x) ** 2}
    return problem(**parts, x_bounds=(0, 4), x_integer=True)


@pytest.mark.parametrize(
    ("reformulate", "relation", "optimum", "x"),
    [
        (Optimistic, "relaxation", -1, 1),
        (lambda original: WithWitness(original, [WORST_FOR_LEADER]), "relaxation", 2, 0),
        (lambda original: Tilted(original, [WORST_FOR_LEADER], 1e-2, np.ones(3)), "restriction", 2, 0),
    ],
)
def test_the_stand_ins_for_a_pessimist(reformulate, relation, optimum, x):
    reformulation = reformulate(tied())
    stand_in = reformulation.apply()
    start = reformulation.lift(stand_in, np.array([0.5]), np.array([1.0, 0.5]))
    result = solve(stand_in, x0=start[0], y0=start[1])
    assert (reformulation.relation, result.objective) == (relation, pytest.approx(optimum))
    recovered = reformulation.recover(result.x, result.y)
    assert recovered[0] == pytest.approx([x]) and sum(recovered[1]) == pytest.approx(1 + x)


def test_a_witness_keeps_only_a_linear_problem_linear():
    assert WithWitness.stays_linear(tied()) and not WithWitness.stays_linear(whole())


@pytest.mark.parametrize(
    ("reformulate", "relation", "optimum"),
    [
        (lambda original: IntegersHeld(original, np.array([3.0]), np.zeros(1)), "restriction", 1.6**2),
        (lambda original: ContinuousNode(original, np.array([2.0]), np.array([4.0])), "restriction", 0.6**2),
        (lambda original: ContinuousNode(original, np.array([1.0]), np.array([2.0])), "restriction", 0),
        (lambda original: InOtherUnits(original, np.ones(1), np.ones(1), np.full(2, 64.0)), "equivalent", 0.4**2),
    ],
)
def test_those_with_the_same_variables(reformulate, relation, optimum):
    reformulation = reformulate(whole())
    assert reformulation.relation == relation
    assert solve(reformulation.apply()).objective == pytest.approx(optimum, abs=1e-9)
