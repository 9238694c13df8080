"""Solve H d = r on the free variables, by Cholesky factors or by conjugate gradients, whichever costs less.

How many iterations conjugate gradients will need is not known beforehand. So they run until they have cost as much as
a factorisation, and only then is one made, which is never much worse than the better choice. The factors then serve as
the preconditioner for the Hessians that follow, until those iterations have cost enough to pay for new ones.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.saddle import sparse_solver
from sensbilevel.runtime import clock
from sensbilevel.solvers.gram.matrices import GramHessian

LEAST_PIVOT = 1e-11  # A pivot below this share of its diagonal entry is the rounding of a singular matrix.
LEAST_DAMPING = 1e-10  # A singular block gets at least this share of its diagonal added, which outweighs that rounding.
FEW_ITERATIONS = 8  # Conjugate gradients seldom take fewer, so factors that cost no more are made at once.
PATIENCE = 3  # Old factors are renewed once their iterations have cost so many factorisations. New ones need some too.
MOST_ITERATIONS = 2000  # A system that cannot be factorised is given up after so many iterations.


class _Cholesky(NamedTuple):
    """The factor of a block on its free `variables`, and whether that block had to be damped."""

    variables: Array
    factor: Array
    is_damped: bool


class BlockFactors:
    """The Cholesky factors of a Hessian's diagonal blocks, on the free variables.

    A singular block has `damping` times its diagonal added. Blocks that are the same as in `earlier` are taken over.

    Attributes:
        exist: False if a block is indefinite or not finite.
        is_regular: Whether no block needed damping.
    """

    def __init__(self, hessian: GramHessian, free: Array, damping: float, earlier: "BlockFactors | None") -> None:
        layout = hessian.layout
        self.hessian = hessian
        self.free = free.copy()
        self.exist = True
        self._blocks: list[_Cholesky] = []
        if layout.has_dense_blocks:
            members = layout.blocks
            singles = layout.singles
            blocks, diagonal = hessian.blocks
        else:
            members = [np.flatnonzero(free)]
            singles = np.zeros(0, int)
            blocks = [hessian.on_face(members[0])]
            diagonal = np.zeros(0)
            earlier = None
        for index, (variables, block) in enumerate(zip(members, blocks)):
            if earlier is not None and earlier.serves_block(hessian, free, index):
                self._blocks.append(earlier._blocks[index])
            else:
                self._blocks.append(self._factorise(variables, block, damping))

        is_free = free[singles]
        self._singles = singles[is_free]
        diagonal = diagonal[is_free]
        self.exist &= bool((diagonal >= 0).all())
        self.is_regular = bool(diagonal.all()) and not any(block.is_damped for block in self._blocks)
        self._diagonal = np.where(diagonal > 0, diagonal, damping / hessian.units[self._singles] ** 2)

    def serves_block(self, hessian: GramHessian, free: Array, index: int) -> bool:
        """Whether the factor of this block is that of the given Hessian on the given variables."""
        if hessian is not self.hessian or self._blocks[index].is_damped:
            return False
        variables = hessian.layout.blocks[index]
        return np.array_equal(free[variables], self.free[variables])

    def _factorise(self, variables: Array, block: Array, damping: float) -> _Cholesky:
        clock.check()
        is_free = self.free[variables]
        if not is_free.all():
            variables = variables[is_free]
            block = block[is_free][:, is_free]
        if not variables.size:
            return _Cholesky(variables, block, False)
        diagonal = block.diagonal()
        factor, failed = lapack.dpotrf(block.T, lower=True, clean=False)  # The transpose is in LAPACK's order.
        if not failed and (factor.diagonal() ** 2 > LEAST_PIVOT * diagonal).all():
            return _Cholesky(variables, factor, False)
        shift = damping * np.where(diagonal > 0, diagonal, self.hessian.units[variables] ** -2.0)
        factor, failed = lapack.dpotrf(block + np.diag(shift), lower=True, clean=False)
        self.exist &= not failed and math.isfinite(factor.trace())
        return _Cholesky(variables, factor, True)

    def solve(self, right: Array) -> Array:
        """Solve for a vector, or for each column of a matrix. The solution is zero off the free variables."""
        units = self.hessian.units
        right = (right.T / units).T
        solution = np.zeros(right.shape)
        solution[self._singles] = (right[self._singles].T / self._diagonal).T
        for variables, factor, _ in self._blocks:
            if variables.size:
                solution[variables] = lapack.dpotrs(factor, right[variables], lower=True)[0]
        return (solution.T / units).T


class SparseFactors:
    """The factors of a Hessian whose blocks are too sparse for LAPACK. It is always damped, but by next to nothing."""

    exist = True
    is_regular = False

    def __init__(self, hessian: GramHessian, free: Array) -> None:
        self.hessian = hessian
        self.free = free.copy()
        H = hessian.explicit[:, free][free]
        self._solve = sparse_solver(H, sp.csc_matrix((0, H.shape[0])))

    def solve(self, right: Array) -> Array:
        """See `BlockFactors.solve`."""
        solution = np.zeros(right.shape)
        if self.free.any():
            solution[self.free] = self._solve(right[self.free])
        return solution


class NewtonSystems:
    """Solves the systems of one point after another.

    Attributes:
        remembers: Whether the factors of one Hessian may serve the next. The last digits of a solution then depend on
            what was solved before.
        factorisations, iterations: The work done so far. Only tests read them, to see which method was chosen.
    """

    def __init__(self, remembers: bool) -> None:
        self.remembers = remembers
        self.factorisations = 0
        self.iterations = 0
        self._factors: BlockFactors | SparseFactors | None = None
        self._spent = 0.0  # on iterations, since the last factorisation

    def solve(
        self, hessian: GramHessian, free: Array, right: Array, accuracy: float, damping: float = 0.0
    ) -> Array | None:
        """Solve for a vector or for the columns of a matrix. The result is None if H seems not to be semidefinite.

        `accuracy` is the relative residual at which iterations may stop. `damping` applies where H is singular.
        """
        layout = hessian.layout
        columns = right.reshape(len(right), -1).T
        if not self.remembers:
            self._spent = 0
        factor_cost, solve_cost = layout.factor_costs(free)
        is_cheap = factor_cost <= FEW_ITERATIONS * len(columns) * (layout.product_cost + solve_cost)
        is_factorised = self.remembers and self._has_factors_of(hessian, free)
        if not (is_cheap or is_factorised):
            solutions = []
            for column in columns:
                solution, converged = self._iterate(hessian, free, column, accuracy)
                if not converged and factor_cost < math.inf:
                    break
                if not converged:
                    return None
                solutions.append(solution)
            else:
                return np.array(solutions).T.reshape(right.shape)
        factors = self.factors(hessian, free, damping)
        return factors.solve(right) if factors.exist else None

    def factors(self, hessian: GramHessian, free: Array, damping: float = 0.0) -> BlockFactors | SparseFactors:
        """Factorise the Hessian on the free variables, unless that has been done."""
        earlier = self._factors
        if earlier is not None and self._has_factors_of(hessian, free):
            return earlier
        factors: BlockFactors | SparseFactors
        if hessian.layout.has_dense_blocks or hessian.layout.suits_face(free):
            earlier_blocks = earlier if isinstance(earlier, BlockFactors) else None
            factors = BlockFactors(hessian, free, max(damping, LEAST_DAMPING), earlier_blocks)
        else:
            factors = SparseFactors(hessian, free)
        self._factors = factors if factors.exist else None
        self._spent = 0
        self.factorisations += 1
        return factors

    def _has_factors_of(self, hessian: GramHessian, free: Array) -> bool:
        factors = self._factors
        if factors is None or factors.hessian is not hessian or not np.array_equal(factors.free, free):
            return False
        return factors.is_regular or isinstance(factors, SparseFactors)  # Else the damping may have changed.

    def _iterate(self, hessian: GramHessian, free: Array, right: Array, accuracy: float) -> tuple[Array, bool]:
        """Run conjugate gradients for as long as they are worth it, and say whether they have converged."""
        layout = hessian.layout
        factors = self._factors if self.remembers else None
        factor_cost, solve_cost = layout.factor_costs(free)
        cost = layout.product_cost if factors is None else layout.product_cost + solve_cost
        budget = factor_cost * (1 if factors is None else PATIENCE) - self._spent
        most_iterations = int(min(budget / cost, MOST_ITERATIONS))
        if most_iterations < 1:
            return right, False

        # The variables that no factors cover are preconditioned by the diagonal.
        uncovered = free if factors is None else free & ~factors.free
        weights = np.zeros(len(free))
        if uncovered.any():
            diagonal = hessian.rough_diagonal
            weights = uncovered / np.where(diagonal > 0, diagonal, 1.0)

        def precondition(residual: Array) -> Array:
            if factors is None:
                return weights * residual
            return weights * residual + free * factors.solve(residual)

        def multiply(direction: Array) -> Array:
            clock.check()
            self.iterations += 1
            self._spent += cost
            return free * (hessian @ direction)

        shape = len(free), len(free)
        H = LinearOperator(shape, multiply, dtype=float)
        preconditioner = LinearOperator(shape, precondition, dtype=float)
        solution, failed = cg(H, free * right, rtol=accuracy, maxiter=most_iterations, M=preconditioner)
        return solution, not failed and math.isfinite(solution.sum())
