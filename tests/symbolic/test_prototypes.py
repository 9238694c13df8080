"""Blocks and their prototypes must reproduce the expressions that they were read from."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sensbilevel.symbolic.blocks import given_blocks, independent_blocks

RANDOM = np.random.default_rng(0)


def evaluated(blocks, v, x, v_values, x_values):
    """Each block's expressions, through its prototype."""
    inputs = ca.Function("inputs", [v, x], [blocks.inputs])(v_values, x_values).full().ravel()
    found = {}
    for prototype in blocks.prototypes:
        function = ca.Function("block", [prototype.v, prototype.inputs], [prototype.expressions])
        for block, places in zip(prototype.members, prototype.input_places):
            found[block] = function(v_values[blocks.variables[block]], inputs[places]).full().ravel()
    return [found[block] for block in range(len(found))]


def assert_reproduced(blocks, v, x, objective, rows):
    """The shares sum to the objective but for terms in x alone, so differences in v are compared."""
    x_values = RANDOM.uniform(1, 2, x.numel())
    whole = ca.Function("whole", [v, x], [objective, rows])
    differences = []
    for v_values in RANDOM.uniform(1, 2, (2, v.numel())):
        f, g = whole(v_values, x_values)
        parts = evaluated(blocks, v, x, v_values, x_values)
        differences.append(float(f) - sum(part[0] for part in parts))
        for part, places in zip(parts, blocks.rows):
            assert_allclose(part[1:], g.full().ravel()[places], rtol=1e-12)
    assert differences[0] == pytest.approx(differences[1], abs=1e-9)


def test_scenarios_share_one_prototype_whatever_their_data_and_their_leaders_variables():
    count = 30
    v = ca.SX.sym("v", 2 * count)
    x = ca.SX.sym("x", count + 1)
    rates = RANDOM.uniform(2, 3, count)
    rates[3] = 7.5  # It equals another number of the block, by accident.
    objective = x[0] ** 2
    rows = []
    for i in range(count):
        a, b = v[i], v[count + i]
        objective = 0.9 * objective - (ca.exp(rates[i] * a) * b - 7.5 * b**2.5 + x[i]) / x[-1]
        rows.append(a * b - x[i] * rates[i])
    rows = ca.vcat(rows)
    blocks = independent_blocks(v, x, objective, rows, np.zeros(count, int))
    assert [places.tolist() for places in blocks.variables] == [[i, count + i] for i in range(count)]
    assert len(blocks.prototypes) == 1
    assert_reproduced(blocks, v, x, objective, rows)


def test_other_operations_or_kinds_of_row_make_other_prototypes():
    v = ca.SX.sym("v", 5)
    x = ca.SX.sym("x")
    objective = ca.sin(v[0]) + ca.sin(v[1]) + ca.sin(v[2]) + ca.cos(v[3])
    rows = ca.vertcat(v[:4] - x, x - 1)
    blocks = independent_blocks(v, x, objective, rows, np.array([0, 0, 1, 0, 0]))
    assert len(blocks.prototypes) == 5  # The first block also has the row without variables, and the last has nothing.
    assert_reproduced(blocks, v, x, objective, rows)


def test_a_sum_inside_a_function_joins_its_variables():
    v = ca.SX.sym("v", 3)
    x = ca.SX.sym("x")
    total = ca.sum1(v)
    assert independent_blocks(v, x, total + ca.floor(total), ca.SX(0, 1), np.zeros(0, int)) is None


def test_calls_stay_calls():
    z = ca.SX.sym("z", 2)
    called = ca.Function("called", [z], [z[0] * z[1], ca.sin(z)], {"never_inline": True})
    v = ca.SX.sym("v", 4)
    x = ca.SX.sym("x")
    results = [called(ca.vertcat(v[i], called(ca.vertcat(x, i + 2))[0])) for i in range(4)]
    objective = sum(product * sines[1] for product, sines in results)
    blocks = independent_blocks(v, x, objective, ca.SX(0, 1), np.zeros(0, int))
    assert len(blocks.prototypes) == 1
    assert_reproduced(blocks, v, x, objective, ca.SX(0, 1))


def test_the_steps_of_a_chain_take_the_state_as_an_input():
    v = ca.SX.sym("v", 6)
    x = ca.SX.sym("x")
    state = x
    costs = []
    for step in range(6):
        state = 0.8 * state + v[step]
        costs.append((state - (step + 2)) ** 2 + ca.exp(v[step]))
    costs = ca.vcat(costs)
    singles = [np.array([step]) for step in range(6)]
    blocks = given_blocks(v, x, costs, singles, singles)
    assert len(blocks.prototypes) == 1
    values = RANDOM.uniform(size=6)
    expected = ca.Function("costs", [v, x], [costs])(values, 0.3).full()
    assert_allclose(evaluated(blocks, v, x, values, 0.3), expected)
    with pytest.raises(ValueError, match="later block"):
        given_blocks(v, x, costs, singles[::-1], singles[::-1])
