"""Multipliers of a scaled program: by least squares, with their units, and with as few zeros as they can have."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.explain.sensitivity.singular import PROBES, Pseudoinverse, is_moved
from sensbilevel.explain.sensitivity.sparse import row_sizes, saddle, scaled
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.highs import HighsModel

NEGLIGIBLE = np.finfo(float).eps ** 0.75  # A size below this share of the largest has under four correct digits.
CLEARLY_POSITIVE = 1e-3  # A multiplier is raised to this share of its unit, which leaves room for many others.
LEAST_RESIDUAL = 1e-5  # A residual of stationarity below this share of its terms is the solve's own error.
RESIDUAL_TOLERANCES = 10  # So is one below so many times the tolerance of the active set.


class Balance:
    """The multipliers m with which the rows A balance a gradient: A'm + gradient = 0.

    Attributes:
        multipliers: Those nearest to the `known` ones, among which the `fixed` keep their values.
        inverse: The pseudoinverse of [[0, A'], [A, 0]], for the rows that are not fixed.
        probes, is_unique: Random changes of them that keep the balance, and which of them no such change moves.
        units: For each, the size at which it matters to the equation of one of its variables.
        residual: A'm + gradient.
        imbalance: The largest entry of the residual, each relative to its own terms.
        error: The largest imbalance that is negligible. A multiplier may also be this share of its unit below zero.
        holds: Whether the imbalance is negligible, so that the point is stationary on these rows.
    """

    def __init__(
        self, A: Any, gradient: Array, sizes: Array, tolerance: float, known: Array, fixed: Array | None = None
    ) -> None:
        """`sizes` are those of the gradient's entries around the point."""
        count, size = A.shape
        is_free = np.ones(count, bool) if fixed is None else ~fixed
        inverse = Pseudoinverse(saddle(sp.csr_matrix((size, size)), A[is_free]))
        self.inverse = inverse
        right = np.append(-gradient - A.T @ known, np.zeros(is_free.sum()))
        self.multipliers = known.copy()
        self.multipliers[is_free] += inverse.solve(right - inverse.null_part(right))[size:]
        self.probes = np.zeros((count, PROBES))
        self.probes[is_free] = inverse.probes()[size:]
        self.is_unique = ~is_moved(self.probes)

        usual = typical(sizes)
        terms = sizes + abs(A).T @ np.abs(self.multipliers)
        self.units = _units(A, np.where(terms > tolerance * usual, terms, usual), usual)
        self.residual = gradient + A.T @ self.multipliers
        self.error = max(LEAST_RESIDUAL, RESIDUAL_TOLERANCES * tolerance)
        self.imbalance = max_norm(self.residual / np.maximum(terms, usual))
        self.holds = self.imbalance <= self.error


def typical(sizes: Array) -> float:
    """Return the median of the sizes that are not rounding errors beside the largest, or 1 if all are zero."""
    telling = sizes[sizes > NEGLIGIBLE * sizes.max(initial=0)]
    return float(np.quantile(telling, 0.5, method="lower")) if telling.size else 1.0


def _units(A: Any, terms: Array, usual: float) -> Array:
    """Return for each row the least multiplier that equals the other terms in the equation of one of its variables."""
    A = sp.coo_matrix(A)
    units = np.full(A.shape[0], np.inf)
    np.minimum.at(units, A.row, terms[A.col] / np.abs(A.data))
    return np.where(units < np.inf, units, usual)


def widest(A: Any, start: Array, is_signed: Array, tolerance: float) -> Array | None:
    """Return the m with A'm = A' start that is positive in as many signed entries as can be, and negative in none.

    The entries must be of order one. The variables of the LP are the change in m, and a capped copy of each signed one.
    """
    count = len(start)
    signed = np.flatnonzero(is_signed)
    balance = sp.csr_matrix(A.T)
    balance = balance[balance.getnnz(axis=1) > 0]
    balance = scaled(balance, 1 / row_sizes(balance))
    copies = sp.identity(len(signed))
    selection = sp.identity(count, format="csr")[signed]
    matrix = sp.bmat([[balance, sp.csr_matrix((balance.shape[0], len(signed)))], [-selection, copies]])
    floors = np.where(start[signed] < -tolerance, 0.0, np.minimum(start[signed], 0))
    zeros = np.zeros(balance.shape[0])
    lower = np.concatenate([np.full(count, -np.inf), floors, zeros, np.full(len(signed), -np.inf)])
    upper = np.concatenate([np.full(count, np.inf), np.full(len(signed), CLEARLY_POSITIVE), zeros, start[signed]])

    model = HighsModel()
    model.set_matrix(matrix)
    model.set_cost(np.append(np.zeros(count), -np.ones(len(signed))))
    model.set_limits(Limits(lower, upper))
    if model.run_with("presolve", "on", "off") != "kOptimal" and model.run() != "kOptimal":
        return None
    return start + model.point()[:count]
