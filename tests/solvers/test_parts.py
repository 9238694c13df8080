"""A program with integers, solved part by part."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.solvers.matrix.mixed import solve_mixed
from sensbilevel.solvers.matrix.parts import solve_by_parts

ITEMS = 8
CHOICES = np.array(list(itertools.product((0, 1), repeat=ITEMS)))


def knapsacks(values, weights, capacities):
    size = values.size
    A = sp.block_diag([row[None] for row in weights], "csr")
    limits = Limits(np.append(np.zeros(size), np.full(len(weights), -np.inf)), np.append(np.ones(size), capacities))
    return QuadraticProgram(sp.csr_matrix((size, size)), -values.ravel(), A, limits, np.ones(size, bool), 5.0)


def test_each_knapsack_is_solved_alone_and_the_bounds_add_up():
    values, weights = np.random.default_rng(0).uniform(1, 9, (2, 12, ITEMS))
    sizes = []

    def solve(part):
        sizes.append(part.size)
        return solve_mixed(part)

    found = solve_by_parts(knapsacks(values, weights, np.full(12, 15.0)), solve)
    best = sum((CHOICES @ value)[CHOICES @ weight <= 15].max() for value, weight in zip(values, weights))
    assert sizes == [ITEMS] * 12
    assert values.ravel() @ found.v == pytest.approx(best)
    assert found.bound == pytest.approx(5 - best)


def test_one_infeasible_part_makes_the_whole_infeasible():
    values, weights = np.random.default_rng(0).uniform(1, 9, (2, 3, ITEMS))
    assert solve_by_parts(knapsacks(values, weights, [15, -1, 15]), solve_mixed).status == "infeasible"
