"""Whether the structure of a program proves it convex in its variables v.

    minimise objective(v, p) over a box,   subject to   inequalities(v, p) <= 0   and   equalities(v, p) = 0

The equalities must be affine. All else is convex by composition rules or, for a quadratic, by its Hessian.

* SX: a quadratic objective is tested by its Hessian, and the rest by the rules of `curvature.py` and `sums.py`.
* MX: the rules of `entrywise.py` take whole matrices at a time. Of the terms that they leave, the quadratics are tested
  by their Hessian, and the others as SX in which each product with a matrix of data is a vector of new variables.

`SymbolicConvexity` prepares these tests once. `Convexity` gives the verdict from the numbers: the box, the
coefficients and p.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.symbolic.coefficients import NO_VALUES, Shared
from sensbilevel.symbolic.convexity.entrywise import EntrywiseCurvature
from sensbilevel.symbolic.convexity.hessians import QuadraticTest
from sensbilevel.symbolic.convexity.matrices import MatrixShapes, MatrixTape, Node
from sensbilevel.symbolic.convexity.naming import written
from sensbilevel.symbolic.convexity.remainder import additive_terms, expanded_tape
from sensbilevel.symbolic.convexity.sums import unproved_term
from sensbilevel.symbolic.curvature import Shape, shapes_over
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.tape import SMOOTH, Replay, Tape, operations_on

ROUNDOFF = CANCELLED / 10  # A proof allows a Hessian this much negative curvature, relative to its size.
ROUNDED_DATA = 1e-5  # A singular matrix gets this much negative curvature from being printed with seven digits.
TRUSTED_AFTER = 7  # Once the rules have held at so many values of p with the same signs, a guess relies on the signs.


class UnprovedTerm(NamedTuple):
    """Why a program is not proved convex.

    Attributes:
        place: The expression at fault. The objective is 0, and the rows follow.
        term: The term at fault, if the rules for scalars found it. Its variables are v and then matrix products.
        is_quadratic: Whether the fault is a Hessian that is not semidefinite.
    """

    place: int
    term: Shape | None = None
    is_quadratic: bool = False


class SymbolicConvexity(Shared):
    """What the expressions alone say of a program's convexity. Its first `inequality_count` rows are inequalities.

    Attributes:
        data: p followed by the coefficients.
        operations: The operations in the program.
        rough: Those that act on v and are not smooth.
        linear: Whether the objective and the rows are affine in v.
        curved_equality: The place of an equality that is not affine, if one is known. Places count from the objective.
        objective_hessian: The test of an SX objective which is a quadratic.
        for_rules: The places of the expressions that are left to the composition rules.
    """

    def __init__(
        self,
        v: Any,
        p: Any,
        objective: Any,
        rows: Any,
        inequality_count: int,
        coefficients: Any,
        source: ca.Function | None = None,
    ) -> None:
        """`source` is a function that has all the operations of the objective and the rows, if there is one."""
        super().__init__()
        self.v = v
        self.p = p
        self.data = ca.vertcat(p, coefficients)
        self.parts = ca.vertcat(objective, rows)
        self.inequality_count = inequality_count
        self._objective = objective
        self._rows = rows
        self.operations = operations_on(self.parts, v, self.data, source)
        self.rough = self.operations - SMOOTH

        self.curved_equality = None
        if self.rough:  # A step has no second derivative to give it away, so every expression counts as curved.
            self.for_rules = list(range(self.parts.numel()))
        else:
            self.for_rules = np.flatnonzero(ca.which_depends(self.parts, v, 2, True)).tolist()
            self.curved_equality = next((place for place in self.for_rules if place > inequality_count), None)
        self.linear = not self.for_rules

        self.objective_hessian = None
        if isinstance(v, ca.SX) and self.for_rules[:1] == [0] and not self.rough and self.curved_equality is None:
            self.objective_hessian = self.hessian_of(objective)  # This tests it faster than the rules do.
            if self.objective_hessian is not None:
                del self.for_rules[0]

    def hessian_of(self, expression: Any) -> QuadraticTest | None:
        """The test of a smooth expression by its Hessian, if that expression is a quadratic."""
        gradient = self.objective_gradient if expression is self._objective else ca.gradient(expression, self.v)
        return QuadraticTest(gradient, self.v, self.p, self.data) if is_affine(gradient, self.v) else None

    @cached_property
    def objective_gradient(self) -> Any:
        """The gradient of the objective in v."""
        return ca.gradient(self._objective, self.v)

    @cached_property
    def tape(self) -> Tape:
        """The SX expressions `for_rules`, with `data` as their parameter."""
        return Tape(self.parts[self.for_rules], self.v, self.data)

    @cached_property
    def terms(self) -> list[Any]:
        """The terms whose sum is an MX objective."""
        return additive_terms(self._objective)

    @cached_property
    def matrix_tape(self) -> MatrixTape:
        """Two MX columns: the objective's `terms`, and the rows `for_rules`."""
        rows = self._rows[[place - 1 for place in self.for_rules if place], 0]
        return MatrixTape([ca.densify(ca.vcat(self.terms)), ca.densify(rows)], self.v, self.data)

    def selected(self, terms: Sequence[int], places: Sequence[int]) -> Any:
        """The MX column of the sum of these terms of the objective, followed by the rows at these places."""
        total = sum((self.terms[index] for index in terms), ca.MX(0))
        return ca.densify(ca.vertcat(total, self._rows[[place - 1 for place in places], 0]))


def _quadratic_hessian(program: SymbolicConvexity, terms: tuple[int, ...], place: int) -> QuadraticTest | None:
    """The test of an MX row, or at place 0 of the sum of these terms. It is None unless that is a quadratic."""
    expression = program.selected(terms, [place] if place else [])[-1]
    if program.rough and not operations_on(expression, program.v, program.data) <= SMOOTH:
        return None
    return program.hessian_of(expression)


def _is_quadratic(program: SymbolicConvexity, term: int) -> bool:
    """Whether this term of an MX objective is a polynomial of degree at most two."""
    expression = program.terms[term]
    if program.rough and not operations_on(expression, program.v, program.data) <= SMOOTH:
        return False
    return is_affine(ca.gradient(expression, program.v), program.v)


def _expanded(
    program: SymbolicConvexity, terms: tuple[int, ...], places: tuple[int, ...], products: tuple[Node, ...]
) -> Tape | None:
    """The column `selected` in SX, with new variables for these affine products. None if it is too large for that."""
    return expanded_tape(program.selected(terms, places), program.v, program.data, products)


class Convexity:
    """Tests a program for convexity over one box, and at one problem's values of the coefficients.

    Attributes:
        operations, rough, linear: As for `SymbolicConvexity`.
    """

    def __init__(self, symbolic: SymbolicConvexity, box: tuple[Array, Array], coefficients: Array = NO_VALUES) -> None:
        self.operations = symbolic.operations
        self.rough = symbolic.rough
        self.linear = symbolic.linear
        self._symbolic = symbolic
        self._box = box
        self._coefficients = coefficients
        self._fixed_verdicts: dict[tuple[QuadraticTest, float], bool] = {}
        self._replays: dict[Tape, Replay[Shape]] = {}
        self._last: tuple[bytes, UnprovedTerm | None] | None = None
        self._successes: Counter[bytes] = Counter()
        self._failures: set[bytes] = set()

    @cached_property
    def quadratic(self) -> bool:
        """Whether the objective is at most a quadratic, and the rows are affine."""
        symbolic = self._symbolic
        if symbolic.rough or any(symbolic.for_rules):
            return False
        if isinstance(symbolic.v, ca.SX) or not symbolic.for_rules:
            return not symbolic.for_rules
        return all(symbolic.once(_is_quadratic, term) for term in range(len(symbolic.terms)))

    def at(self, p: Array) -> bool:
        """Whether the program is provably convex at this parameter."""
        return self.obstacle(p) is None

    def obstacle(self, p: Array) -> UnprovedTerm | None:
        """What keeps the program from being proved convex at this parameter, if anything does."""
        key = p.tobytes()
        if self._last is None or self._last[0] != key:
            data = self._data(p)
            obstacle = self._before_rules(data, ROUNDOFF)
            if obstacle is None:
                obstacle = self._by_rules(data, ROUNDOFF)
            self._last = key, obstacle
        return self._last[1]

    def likely(self, p: Array) -> bool:
        """Whether the program seems convex at this parameter. This may pick a strategy, but never give a verdict.

        It is `at`, except that it forgives rounded data, and applies the rules only a few times for each pattern of
        signs among the expressions in p.
        """
        symbolic = self._symbolic
        data = self._data(p)
        if self._before_rules(data, ROUNDED_DATA) is not None:
            return False
        if not symbolic.for_rules:
            return True
        if isinstance(symbolic.v, ca.MX):
            return self._by_rules(data, ROUNDED_DATA) is None
        signs = np.sign(symbolic.tape.numbers(data)).tobytes()
        if signs not in self._failures and self._successes[signs] < TRUSTED_AFTER:
            if self._by_rules(data, ROUNDED_DATA) is None:
                self._successes[signs] += 1
            else:
                self._failures.add(signs)
        return signs not in self._failures

    def explain(self, p: Array, names: Sequence[str]) -> str:
        """A clause that says what keeps the program from a proof at this p, or nothing. `names` are those of v."""
        obstacle = self.obstacle(p)
        if obstacle is None:
            return ""
        place = obstacle.place
        inequality_count = self._symbolic.inequality_count
        if place > inequality_count:
            return f"its equality number {place - inequality_count} is not affine"
        where = f"its inequality number {place}" if place else "its objective"
        if obstacle.is_quadratic:
            return f"the quadratic terms of {where} have a direction of negative curvature"
        if obstacle.term is None:
            return f"no rule covers {where}"
        return f"no rule covers the term {written(obstacle.term, names)} in {where}"

    def _data(self, p: Array) -> Array:
        return np.concatenate([p, self._coefficients]) if self._coefficients.size else p

    def _is_semidefinite(self, hessian: QuadraticTest, data: Array, margin: float) -> bool:
        if hessian.moves:
            return hessian.is_semidefinite(data, margin)
        verdicts = self._fixed_verdicts
        if (hessian, margin) not in verdicts:
            is_proved = margin > ROUNDOFF and self._is_semidefinite(hessian, data, ROUNDOFF)
            verdicts[hessian, margin] = is_proved or hessian.is_semidefinite(data, margin)
        return verdicts[hessian, margin]

    # Each of the tests below returns None if it has proved its part convex, and otherwise the term that it has not.

    def _before_rules(self, data: Array, margin: float) -> UnprovedTerm | None:
        symbolic = self._symbolic
        if symbolic.curved_equality is not None:
            return UnprovedTerm(symbolic.curved_equality)
        hessian = symbolic.objective_hessian
        if hessian is not None and not self._is_semidefinite(hessian, data, margin):
            return UnprovedTerm(0, is_quadratic=True)
        return None

    def _by_rules(self, data: Array, margin: float) -> UnprovedTerm | None:
        symbolic = self._symbolic
        if not symbolic.for_rules:
            return None
        if isinstance(symbolic.v, ca.MX):
            return self._by_matrix_rules(data, margin)
        return self._by_scalar_rules(symbolic.tape, symbolic.for_rules, data, lambda: self._box)

    def _by_scalar_rules(
        self, tape: Tape, places: Sequence[int], data: Array, box: Callable[[], tuple[Array, Array]]
    ) -> UnprovedTerm | None:
        if tape not in self._replays:
            self._replays[tape] = shapes_over(tape, *box())
        for place, shape in zip(places, self._replays[tape](data)):
            if place > self._symbolic.inequality_count:
                if not shape.affine:
                    return UnprovedTerm(place)
            elif (term := unproved_term(shape)) is not None:
                return UnprovedTerm(place, term)
        return None

    @cached_property
    def _matrix_shapes(self) -> MatrixShapes:
        return MatrixShapes(self._symbolic.matrix_tape, *self._box)

    def _by_matrix_rules(self, data: Array, margin: float) -> UnprovedTerm | None:
        terms, rows = self._matrix_shapes(data)
        obstacle = self._in_terms(terms, data, margin)
        if obstacle is not None:
            return obstacle
        return self._in_rows(rows, data, margin)

    def _in_terms(self, terms: EntrywiseCurvature, data: Array, margin: float) -> UnprovedTerm | None:
        """Test the terms of the objective that the rules for matrices have not proved convex.

        The attempts are, in order:

        1. The Hessian of the quadratics among them, alone and then with the quadratics that are convex.
        2. If that passes, the rules for scalars on the sum of the other unproved terms.
        3. If either fails, the rules for scalars on the whole objective, in which terms may make up for each other.
           They can add nothing to the first attempt if the whole objective is a quadratic.
        """
        unproved = np.flatnonzero(~terms.convex).tolist()
        if not unproved:
            return None
        symbolic = self._symbolic
        quadratics = [term for term in unproved if symbolic.once(_is_quadratic, term)]
        others = [term for term in unproved if term not in quadratics]

        obstacle = None
        if quadratics and not self._are_quadratics_convex(quadratics, terms, data, margin):
            obstacle = UnprovedTerm(0, is_quadratic=True)
            if not (terms.degree > 2).any():
                return obstacle
        elif others:
            obstacle = self._as_scalars(others, [], data)
        if obstacle is None:
            return None
        in_whole_objective = self._as_scalars(range(len(symbolic.terms)), [], data)
        return None if in_whole_objective is None else obstacle

    def _are_quadratics_convex(
        self, quadratics: list[int], terms: EntrywiseCurvature, data: Array, margin: float
    ) -> bool:
        """Whether the sum of these terms has a semidefinite Hessian, by itself or with the convex quadratic terms."""
        convex = np.flatnonzero(terms.convex & (terms.degree == 2)).tolist()  # as a ridge helps a Gram matrix
        selections = [quadratics, quadratics + convex] if convex else [quadratics]
        for selection in selections:
            hessian = self._symbolic.once(_quadratic_hessian, tuple(selection), 0)
            if hessian is not None and self._is_semidefinite(hessian, data, margin):
                return True
        return False

    def _in_rows(self, rows: EntrywiseCurvature, data: Array, margin: float) -> UnprovedTerm | None:
        """Test the rows that the rules for matrices leave, one by one for as long as they are quadratics."""
        symbolic = self._symbolic
        places = np.array([place for place in symbolic.for_rules if place], int)
        unproved = places[~np.where(places > symbolic.inequality_count, rows.affine, rows.convex)].tolist()
        for index, place in enumerate(unproved):
            hessian = symbolic.once(_quadratic_hessian, (), place) if place <= symbolic.inequality_count else None
            if hessian is None:
                return self._as_scalars([], unproved[index:], data)
            if not self._is_semidefinite(hessian, data, margin):
                return UnprovedTerm(place, is_quadratic=True)
        return None

    def _as_scalars(self, terms: Sequence[int], places: Sequence[int], data: Array) -> UnprovedTerm | None:
        """Test the sum of these terms of an MX objective, and the rows at these places, by the rules for scalars."""
        products = self._affine_products()
        tape = self._symbolic.once(_expanded, tuple(terms), tuple(places), products)
        if tape is None:
            return UnprovedTerm(0 if terms else places[0])
        return self._by_scalar_rules(tape, [0, *places], data, lambda: self._box_with(products))

    def _affine_products(self) -> tuple[Node, ...]:
        """The matrix products that are affine in v, and much longer to write out than their results."""
        products = []
        for node in self._symbolic.matrix_tape.nodes:
            is_long = node.operation == ca.OP_MTIMES and node.expression.dep(1).size2() > 1
            if is_long and self._matrix_shapes.of(node).affine.all():
                products.append(node)
        return tuple(products)

    def _box_with(self, products: Sequence[Node]) -> tuple[Array, Array]:
        """The box of v followed by that of these products, for all values of p."""
        lower = [self._box[0]]
        upper = [self._box[1]]
        for node in products:
            shapes = self._matrix_shapes.of(node)
            lower.append(np.full(node.size, -np.inf) if node.on_p else shapes.low)
            upper.append(np.full(node.size, np.inf) if node.on_p else shapes.high)
        return np.concatenate(lower), np.concatenate(upper)
