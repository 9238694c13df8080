"""Which of the follower's variables the leader cares about."""

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.results.result import Result

_SLACK_ROW = 0.3  # The weight of a row that does not bind, beside the objective's 1.
_BINDING_ROW = 1.5  # A limit that binds explains the answer better than the objective does.
_LEVEL = 1e-3  # The weight of an entry in which the leader's functions happen to be level at the result.


class Relevance:
    """The slopes of the leader's objective and rows in y, at the result.

    Attributes:
        entries: those of y that the leader's functions hold.
    """

    def __init__(self, problem: Problem, result: Result) -> None:
        leader = problem.leader
        symbols = [problem.symbol.sym(f"in{place}", leader.sparsity_in(place)) for place in range(leader.n_in())]
        jacobian = ca.Function("slopes", symbols, [ca.jacobian(ca.vertcat(*leader.call(symbols)), symbols[1])])
        x, y = (np.where(np.isfinite(a), a, b) for a, b in ((result.x, problem.x0), (result.y, problem.y0)))
        # Further inputs are shadow prices. Any value but zero shows the entries that they multiply.
        (slopes,) = jacobian.call([x, y, *[1.0] * (leader.n_in() - 2)])
        rows, columns = slopes.sparsity().get_triplet()
        sizes = np.nan_to_num(np.abs(slopes.nonzeros()), posinf=0.0)
        self._slopes = sp.coo_array((sizes, (rows, columns)), shape=slopes.shape)
        self._weights = np.full(slopes.size1(), _BINDING_ROW)
        self._weights[0] = 1.0
        idle = np.flatnonzero(result.leader_multipliers.inequalities == 0)
        self._weights[1 + idle[idle < leader.size1_out(1)]] = _SLACK_ROW
        self.entries = np.unique(np.array(columns, dtype=int))

    def ranked(self, entries: Array, ranges: Array) -> Array:
        """The order of `entries`, by the share that a move over its range has in the change of any one function."""
        slopes = self._slopes
        moves = np.zeros(self._slopes.shape[1])
        moves[entries] = ranges
        effects = slopes.data * moves[slopes.col]
        largest = np.zeros(slopes.shape[0])
        scores = np.zeros(slopes.shape[1])
        np.maximum.at(largest, slopes.row, effects)
        shares = effects / np.where(largest > 0, largest, 1.0)[slopes.row]
        np.maximum.at(scores, slopes.col, np.maximum(shares, _LEVEL) * self._weights[slopes.row])
        return np.argsort(-scores[entries], kind="stable")
