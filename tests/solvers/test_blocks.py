"""Solving many blocks together must give what solving each alone gives."""

import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.blocks import descents
from sensbilevel.solvers.blocks.prototype import BlockFormulation
from sensbilevel.solvers.blocks.whole import BlockwiseProgram
from sensbilevel.solvers.formulation import Formulation, SymbolicProgram
from sensbilevel.solvers.program import USUAL, Program
from sensbilevel.solvers.sqp.instances import Instances
from sensbilevel.solvers.sqp.lockstep import descend_in_lockstep

COUNT = 60


def nearest_on_a_sphere(row_floor):
    """The point of a ball, or of its surface, that is nearest to p: in random units, and under one bound."""
    v = ca.SX.sym("v", 3)
    p = ca.SX.sym("p", 3)
    form = BlockFormulation.made(SymbolicProgram(v, p, ca.sumsqr(v - p), ca.sumsqr(v) - 1, ca.SX(0, 1)), False, ())
    random = np.random.default_rng(0)
    units = np.exp2(random.integers(-1, 2, (COUNT, 4)))
    lower = np.array([0, -np.inf, -np.inf, row_floor]) / units
    upper = np.array([np.inf, np.inf, np.inf, 0]) / units
    return form, Instances(random.normal(size=(COUNT, 3)), units, np.full(COUNT, 2.0), lower, upper)


@pytest.mark.parametrize("row_floor", [-np.inf, 0.0])
def test_lockstep_finds_the_projections_and_their_multipliers(row_floor):
    form, instances = nearest_on_a_sphere(row_floor)
    units = instances.units
    ends = descend_in_lockstep(form, instances, 0.5 / units[:, :3], np.zeros((COUNT, 4)), 1.0)
    solved = ends.statuses == "optimal"
    assert solved.mean() > 0.8

    target = np.maximum(instances.p, [0, -np.inf, -np.inf])
    radius = np.linalg.norm(target, axis=1)
    if row_floor < 0:
        radius = np.maximum(radius, 1)
    assert_allclose((ends.v * units[:, :3])[solved], (target / radius[:, None])[solved], atol=1e-9)
    multipliers = ends.multipliers * 2 / units
    assert_allclose(multipliers[solved, 3], radius[solved] - 1, atol=1e-7)
    assert_allclose(multipliers[solved, 0], 2 * np.minimum(instances.p[solved, 0], 0), atol=1e-7)


def test_an_infeasible_instance_gets_its_verdict_and_spoils_no_other():
    form, instances = nearest_on_a_sphere(-np.inf)
    instances.lower[5, 0] = 3 / instances.units[5, 0]
    ends = descents.descend_each(form, instances, np.zeros((COUNT, 3)), np.zeros((COUNT, 4)), USUAL)
    assert ends.statuses.tolist() == ["optimal"] * 5 + ["infeasible"] + ["optimal"] * (COUNT - 6)


def test_a_pickled_prototype_computes_the_same_bits():
    form, instances = nearest_on_a_sphere(0.0)
    arguments = instances, np.ones((COUNT, 3)), np.zeros((COUNT, 4)), USUAL
    there = descents.descend_each(pickle.loads(pickle.dumps(form)), *arguments)
    assert np.array_equal(there.v, descents.descend_each(form, *arguments).v)


def test_a_block_that_defeats_newton_is_repaired_alone(monkeypatch):
    """From beyond 1, Newton's steps on sqrt(1 + v^2) diverge."""
    count = 300
    v = ca.SX.sym("v", count)
    centres = np.linspace(0.01, 0.1, count)
    centres[17] = 5
    form = Formulation(v, ca.SX(0, 1), ca.sum1(ca.sqrt(1 + (v - centres) ** 2)), ca.SX(0, 1), convex=True)
    repaired = []
    original = descents._one_by_one
    monkeypatch.setattr(descents, "_one_by_one", lambda *task: repaired.extend(task[2]) or original(*task))
    monkeypatch.setattr(Program, "interior_point", lambda *_: pytest.fail("IPOPT was called"))
    limits = Limits(np.full(count, -np.inf), np.full(count, np.inf))
    solution = BlockwiseProgram(form).solve(np.zeros(count), np.zeros(0), limits)
    assert solution.optimal
    assert_allclose(solution.v, centres, atol=1e-9)
    assert len(repaired) == 1
