"""The formulation that all blocks of one prototype share."""

from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.solvers.formulation import Formulation, SymbolicProgram
from sensbilevel.symbolic.coefficients import NO_VALUES
from sensbilevel.symbolic.evaluation import silenced
from sensbilevel.symbolic.tape import instructions

ITERATIONS = 5  # A descent takes about so many.
DERIVATIVE_WORK = 10  # A Hessian and a Jacobian take about so many operations for each one in the expressions.
CALL_WORK = 100_000  # A call of an integrator or a rootfinder counts as so many operations.
ITERATION_WORK = 15_000  # The interpreter's part in one iteration takes as long as so many.
KEPT_BY_A_WORKER = 32  # A worker keeps so many prototypes compiled.


class BlockFormulation(Formulation):
    """A prototype as a program, whose parameter is a block's inputs. Unlike other formulations, it can be pickled."""

    @staticmethod
    def made(symbolic: SymbolicProgram, convex: bool, logarithmic: tuple[int, ...]) -> "BlockFormulation":
        """Return the formulation of a program without coefficients."""
        form = BlockFormulation.of(symbolic, NO_VALUES, convex)
        assert isinstance(form, BlockFormulation)
        form.logarithmic = np.array(logarithmic, int)
        return form

    def as_a_worker_has_it(self) -> "BlockFormulation":
        """Return a formulation that computes the same bits as one that has been pickled.

        The derivatives of an integrator differ in their last digits once the whole program has used it. So a prototype
        gets copies of the solvers that it calls, if they can be copied. If not, no worker can have it either.
        """
        if not self.iterates:
            return self
        try:
            with silenced():
                _, arguments = self.__reduce__()
                return _received.__wrapped__(*arguments)
        except RuntimeError:
            return self

    @cached_property
    def descent_work(self) -> float:
        """An estimate of the arithmetic operations in one descent."""
        operations = sum(CALL_WORK if operation == ca.OP_CALL else 1 for _, operation in instructions(self.values))
        factorisation = (self.n + self.k) ** 3 if self.small else 0
        return ITERATIONS * (DERIVATIVE_WORK * operations + factorisation + ITERATION_WORK)

    @cached_property
    def _serialised(self) -> str:
        return str(ca.Function("block", [self.v, self.p], [self.objective, self.rows]).serialize())

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self._serialised, self.linear, self.convex, tuple(self.logarithmic.tolist()))


@lru_cache(maxsize=KEPT_BY_A_WORKER)
def _received(serialised: str, linear: bool, convex: bool, logarithmic: tuple[int, ...]) -> BlockFormulation:
    function = ca.Function.deserialize(serialised)
    v, p = function.sx_in()
    objective, rows = function(v, p)  # With its own symbols, a function returns its very graph.
    form = BlockFormulation.made(SymbolicProgram(v, p, objective, rows, ca.SX(0, 1), linear), convex, logarithmic)
    form._serialised = serialised
    return form
