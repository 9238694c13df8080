"""A parametric program as expressions, and the functions compiled from them, each once and on first use.

    minimise over v   objective(v, p)   subject to limits on v and on rows(v, p), which each solve sets

`SymbolicProgram` holds what all values of the model's parameters share. `Formulation` binds it to one problem's values.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.gram.callback import GramDerivatives
from sensbilevel.solvers.gram.point import BoundGram, GramFunctions
from sensbilevel.solvers.interior_point import BoundIpopt, ipopt_in_any_units
from sensbilevel.solvers.ipopt import Ipopt
from sensbilevel.solvers.sparse import BoundSparse, SparseFunctions
from sensbilevel.solvers.sqp.point import BoundDense, DenseFunctions
from sensbilevel.symbolic.coefficients import NO_VALUES, Shared, compiled, with_values, written_in
from sensbilevel.symbolic.derivatives import Derivatives, is_affine, lean_jacobian
from sensbilevel.symbolic.evaluation import Buffered, calls_out
from sensbilevel.symbolic.products.form import in_product_form

NEAR_ZERO = 1e-3  # A variable can come near zero if its lower bound is below this share of its start.
TRACE = 1e-30  # The curvature is taken with such variables at this value, where a pole outweighs all else.
FAINTER_TRACE = 1e-60  # It is taken again at this value, whose square is still far from underflow.
POLE = 1e25  # Between the two a curvature of 1 / y grows by 1e30, and that of a smooth function hardly at all.

Signature = tuple[Sequence[Any], Sequence[Any]]  # the input symbols and the output expressions of a function


class SymbolicProgram(Shared):
    """A program whose expressions may hold coefficients (see `symbolic/coefficients.py`).

    Attributes:
        n, k: The numbers of variables and of rows.
        linear: Whether the caller knows the objective and the rows to be affine in v.
        curved_from: The dense Hessian leaves out the curvature of the rows before this one.
    """

    def __init__(
        self, v: Any, p: Any, objective: Any, rows: Any, coefficients: Any, linear: bool = False, curved_from: int = 0
    ) -> None:
        super().__init__()
        self.v = v
        self.p = p
        self.objective = objective
        self.rows = rows
        self.coefficients = coefficients
        self.linear = linear
        self.curved_from = curved_from
        self.n = v.numel()
        self.k = rows.numel()

    @cached_property
    def affine(self) -> bool:
        """Whether the rows are affine in v."""
        return self.linear or is_affine(self.rows, self.v)

    @cached_property
    def affine_objective(self) -> bool:
        """Whether the objective is affine in v."""
        return self.linear or is_affine(self.objective, self.v)

    @cached_property
    def curved_in_all(self) -> bool:
        """Whether every variable enters the objective nonlinearly."""
        return all(ca.which_depends(self.objective, self.v, 2, False))

    @cached_property
    def in_objective(self) -> Array:
        """For each variable, whether the objective depends on it."""
        return np.array(ca.which_depends(self.objective, self.v, 1, False), bool)

    @cached_property
    def rows_depend_on_p(self) -> bool:
        """Whether the feasible set moves with the parameter."""
        return bool(self.k and ca.depends_on(self.rows, self.p))

    @cached_property
    def gradient(self) -> Any:
        """The gradient of the objective in v."""
        return ca.gradient(self.objective, self.v)

    @cached_property
    def jacobian(self) -> Any:
        """The Jacobian of the rows in v."""
        return lean_jacobian(self.rows, self.v, ca.vertcat(self.p, self.coefficients))

    @cached_property
    def dense(self) -> DenseFunctions:
        """The derivatives for the engines that work on dense arrays."""
        return DenseFunctions(
            self.v, self.p, self.objective, self.rows, self.coefficients, self.affine, self.curved_from
        )

    @cached_property
    def sparse(self) -> SparseFunctions:
        """The derivatives for the engines that work on sparse matrices."""
        others = ca.vertcat(self.p, self.coefficients)
        derivatives = Derivatives(self.v, others, self.rows, self.gradient, self.jacobian, self.affine)
        return SparseFunctions(self.v, self.p, self.objective, self.rows, self.coefficients, derivatives)

    @cached_property
    def gram(self) -> GramFunctions | None:
        """The derivatives by way of products with dense data. None if the program has no such products."""
        program = self.v, self.p, self.objective, self.rows, self.coefficients
        product_form = in_product_form(*program)
        return None if product_form is None else GramFunctions(*program, product_form)


class Formulation:
    """A program at one problem's values of the coefficients.

    It holds no units and no state of a solve, so the judge and the methods can share it.

    Attributes:
        symbolic: The expressions and derivatives that it shares with the same model at other parameter values.
        convex, linear: What the caller knows of the program. They only choose the engine.
        small: Whether the engines for dense arrays suit it.
        gram: What a `GramPoint` evaluates, if that suits it, and otherwise None.
        logarithmic: The variables at whose zero the objective's curvature has a pole, as for y log y.
    """

    def __init__(self, v: Any, p: Any, objective: Any, rows: Any, convex: bool = False, linear: bool = False) -> None:
        """From expressions that hold no symbols but v and p."""
        self._bind(SymbolicProgram(v, p, objective, rows, type(v)(0, 1), linear), NO_VALUES, convex)

    @classmethod
    def of(cls, symbolic: SymbolicProgram, coefficients: Array, convex: bool = False) -> "Formulation":
        """The shared program at these values of its coefficients."""
        formulation = cls.__new__(cls)
        formulation._bind(symbolic, coefficients, convex)
        return formulation

    def _bind(self, symbolic: SymbolicProgram, coefficients: Array, convex: bool) -> None:
        self.symbolic = symbolic
        self.coefficients = coefficients
        self.v = symbolic.v
        self.p = symbolic.p
        self.n = symbolic.n
        self.k = symbolic.k
        self.convex = convex
        self.linear = symbolic.linear
        self.logarithmic = np.zeros(0, int)
        may_suit_newton = convex and sizes.CURVED_VARIABLES < self.n <= sizes.LARGEST_DENSE_MATRIX
        suits_newton = may_suit_newton and (self.linear or symbolic.curved_in_all)
        fits_dense_arrays = self.n <= sizes.LARGEST_DENSE_MATRIX and self.n * self.k <= sizes.DENSE_ENTRIES
        self.small = fits_dense_arrays and not suits_newton
        self.gram: BoundGram | None = None
        # The searches of a small nonconvex program rely on SQP. It is also the safer engine if only rows hold data.
        may_suit_gram = not self.linear and (convex or not self.small)
        if may_suit_gram and symbolic.gram is not None and (symbolic.gram.layout.hessian_tiles or not self.small):
            self.gram = BoundGram(symbolic.gram, coefficients)
            self.small = False
        self._evaluators: dict[Callable[[SymbolicProgram], Signature], Buffered] = {}

    @cached_property
    def _with_numbers(self) -> list[Any]:
        symbolic = self.symbolic
        return written_in([symbolic.objective, symbolic.rows], symbolic.coefficients, self.coefficients)

    @property
    def objective(self) -> Any:
        """The objective as an expression in v and p alone."""
        return self._with_numbers[0]

    @property
    def rows(self) -> Any:
        """The rows as an expression in v and p alone."""
        return self._with_numbers[1]

    @cached_property
    def values(self) -> ca.Function:
        """The function (v, p) -> (objective, rows), to build other expressions from. `evaluate` is for numbers."""
        if not self.coefficients.size:
            return self.symbolic.once(_compile, _objective_and_rows)
        return ca.Function("values", [self.v, self.p], [ca.densify(self.objective), ca.densify(self.rows)])

    def evaluator(self, signature: Callable[[SymbolicProgram], Signature]) -> Buffered:
        """The function whose inputs and outputs `signature` derives from the symbolic program.

        It is compiled once for all parameter values, so `signature` must be a module-level function. All who ask this
        formulation get the same buffers, and must copy what they keep.
        """
        if signature not in self._evaluators:
            self._evaluators[signature] = with_values(self.symbolic.once(_compile, signature), self.coefficients)
        return self._evaluators[signature]

    @property
    def evaluate(self) -> Buffered:
        """The numerical function (v, p) -> (objective, rows)."""
        return self.evaluator(_objective_and_rows)

    @cached_property
    def affine(self) -> bool:
        """Whether the rows are affine in v."""
        return self.symbolic.affine

    @cached_property
    def dense(self) -> BoundDense:
        """What a `DensePoint` evaluates."""
        return BoundDense(self.symbolic.dense, self.coefficients)

    @cached_property
    def sparse(self) -> BoundSparse:
        """What a `SparsePoint` evaluates."""
        return BoundSparse(self.symbolic.sparse, self.coefficients)

    @cached_property
    def ipopt(self) -> BoundIpopt:
        """What an `InteriorPoint` runs."""
        if self.gram is not None and self.gram.functions.layout.can_form:
            symbolic = self.symbolic
            p = ca.vertcat(self.p, symbolic.coefficients)
            solver = ipopt_in_any_units(self.v, p, symbolic.objective, symbolic.rows, self._gram_derivatives)
            return BoundIpopt(solver, self.coefficients)
        has_dense_data = not self.small and self.symbolic.sparse.derivatives.dense
        return BoundIpopt(self.symbolic.once(_ipopt, has_dense_data), self.coefficients)

    @cached_property
    def _gram_derivatives(self) -> GramDerivatives:
        assert self.gram is not None
        return GramDerivatives(self.gram, self.v, self.p, self.symbolic.rows, self.symbolic.coefficients)

    @cached_property
    def iterates(self) -> bool:
        """Whether each evaluation runs a solver of its own, such as an integrator."""
        return calls_out(self.symbolic.once(_compile, _objective_and_rows))

    @property
    def heavy(self) -> bool:
        """Whether its second derivatives are expensive, as for a loss over dense data."""
        if self.iterates or self.gram is not None:
            return True
        return self.symbolic.dense.heavy if self.small else self.symbolic.sparse.heavy

    def find_logarithms(self, start: Array, p: Array, lower: Array) -> None:
        """Set `logarithmic`, from how the curvature grows as the variables that can come near zero do so."""
        near_zero = lower < NEAR_ZERO * np.maximum(np.abs(start), 1)
        # The direction is uneven, because an entropy of mixing has no curvature along the point itself.
        direction = near_zero * (2 + np.cos(np.arange(self.n)))
        hessian_times = self.evaluator(_hessian_product)
        near = np.abs(hessian_times(np.where(near_zero, TRACE, start), p, direction)[0])
        nearer = np.abs(hessian_times(np.where(near_zero, FAINTER_TRACE, start), p, direction)[0])
        self.logarithmic = np.flatnonzero(near_zero & (nearer > POLE * near) & (nearer < np.inf))


def _compile(program: SymbolicProgram, signature: Callable[[SymbolicProgram], Signature]) -> ca.Function:
    inputs, outputs = signature(program)
    return compiled("evaluate", inputs, outputs, program.coefficients)


def _objective_and_rows(program: SymbolicProgram) -> Signature:
    return [program.v, program.p], [ca.densify(program.objective), ca.densify(program.rows)]


def _hessian_product(program: SymbolicProgram) -> Signature:
    """The function (v, p, direction) -> the objective's Hessian times the direction."""
    direction = type(program.v).sym("direction", program.n)
    product = ca.jtimes(ca.gradient(program.objective, program.v), program.v, direction)
    return [program.v, program.p, direction], [ca.densify(product)]


def _ipopt(program: SymbolicProgram, has_dense_data: bool) -> Ipopt:
    derivatives = program.sparse.derivatives if has_dense_data else None
    p = ca.vertcat(program.p, program.coefficients)
    return ipopt_in_any_units(program.v, p, program.objective, program.rows, derivatives)
