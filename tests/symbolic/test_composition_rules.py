"""The composition rules exist for SX scalars and for MX matrices. Random formulas hold them to each other."""

import casadi as ca
import numpy as np
import pytest

from sensbilevel.symbolic.convexity.matrices import MatrixShapes, MatrixTape
from sensbilevel.symbolic.curvature import shapes
from sensbilevel.symbolic.tape import Tape

UNARY = [
    *(ca.exp, ca.expm1, ca.log, ca.log1p, ca.sqrt, ca.fabs, ca.cosh, ca.tanh),
    *(lambda a, exponent=exponent: a**exponent for exponent in (-2, 0.3, 1.5, 2, 3)),
    *(lambda a: -a, lambda a: 1 / a, lambda a: 1 + a, lambda a: 1 - a),
]
BINARY = [ca.plus, ca.minus, ca.times, ca.rdivide, ca.fmax, ca.fmin, ca.hypot]
FORMULAS = 300
LEAST_SHARE = 0.8  # Only the rules for scalars know trends, quotients and powers of one base, so they prove more.


def _formula(rng, leaves, depth):
    if depth == 0:
        return leaves[rng.integers(len(leaves))]
    if rng.random() < 0.6:
        return UNARY[rng.integers(len(UNARY))](_formula(rng, leaves, depth - 1))
    return BINARY[rng.integers(len(BINARY))](_formula(rng, leaves, depth - 1), _formula(rng, leaves, depth - 1))


@pytest.mark.parametrize(("low", "high"), [(-2, 2), (0, 3), (0.5, 4), (-3, 0), (0, np.inf), (-np.inf, np.inf)])
def test_the_rules_for_matrices_prove_no_more_than_those_for_scalars_and_both_are_right(low, high):
    rng = np.random.default_rng(0)
    v = ca.MX.sym("v", 2)
    leaves = [v[0], v[1], v[0] + v[1], 2 * v[0] - 1]
    column = ca.vcat([_formula(rng, leaves, rng.integers(1, 4)) for _ in range(FORMULAS)])
    function = ca.Function("formulas", [v], [column]).expand()
    box = np.full(2, float(low)), np.full(2, float(high))
    (of_matrix,) = MatrixShapes(MatrixTape([column], v, ca.MX.sym("p", 0)), *box)(np.zeros(0))
    scalars = ca.SX.sym("v", 2)
    of_scalars = shapes(Tape(function(scalars), scalars, ca.SX(0, 1)), np.zeros(0), *box)

    one, other = rng.uniform(max(low, -3), min(high, 3), (2, 2, 100))
    at_one, at_other, between = (function(points).full() for points in (one, other, (one + other) / 2))
    with np.errstate(all="ignore"):
        chord = (at_one + at_other) / 2
        roundoff = 1e-9 * (1 + np.abs(at_one) + np.abs(at_other))
        for mark, sign in (("convex", 1), ("concave", -1)):
            by_scalars = np.array([getattr(shape, mark) for shape in of_scalars])
            by_matrix = getattr(of_matrix, mark)
            assert [str(column[int(place)]) for place in np.flatnonzero(by_matrix & ~by_scalars)] == []
            assert by_matrix.sum() >= LEAST_SHARE * by_scalars.sum() > 10
            obeys_jensen = ~np.isfinite(chord) | (sign * (between - chord) <= roundoff)
            assert obeys_jensen[by_scalars].all()
