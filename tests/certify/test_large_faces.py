"""The worst case over a large polyhedron of optimal replies is found by linear programs alone."""

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model
from sensbilevel.lower.verification import certify
from sensbilevel.solvers.ipopt import Ipopt

GROUPS = 2100  # Each has a row, so the linear programs are presolved.


@pytest.mark.parametrize("shape", ["convex", "concave"])
def test_groups_may_share_two_roads_in_any_way(monkeypatch, shape):
    """Half of all traffic takes each road. The first ten groups put any amount from 0 to 10 on the first one."""
    monkeypatch.delattr(Ipopt, "__call__")
    model = Model()
    toll = model.leader.variable("toll", lower=0, upper=1)
    flows = model.follower.variable("flows", size=(GROUPS, 2), lower=0)
    totals = model.follower.variable("totals", size=2, lower=0)
    model.follower.subject_to(ca.sum2(flows) == 1, totals == ca.sum1(flows).T)
    model.follower.minimize(ca.sumsqr(totals) + toll * totals[0])
    miss = (ca.sum1(flows[:10, 0]) - 3) ** 2
    model.leader.minimize(miss if shape == "convex" else -miss)
    even_split = np.append(np.full(2 * GROUPS, 0.5), [GROUPS / 2, GROUPS / 2])

    certificate = certify(model.build(), np.zeros(1), even_split, stance="optimistic")

    assert certificate.feasible
    assert certificate.follower_optimality == "convex"
    assert certificate.worst_objective == pytest.approx(49 if shape == "convex" else 0, abs=1e-2)
