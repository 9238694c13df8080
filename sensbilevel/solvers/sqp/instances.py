"""Many instances of one small program, as arrays with a row for each, and their values and derivatives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.formulation import Formulation, Signature, SymbolicProgram
from sensbilevel.solvers.solution import Scale

AT_ONCE = 64  # So many instances are evaluated in one call, which makes its overhead negligible.


class Instances(NamedTuple):
    """Instances of one formulation without coefficients, each with its own parameter, units and limits.

    Attributes:
        p: The parameters, in the formulation's units.
        units, objective_units: As `entries` and `objective` of a `Scale`.
        lower, upper: The limits, in the instances' units.
    """

    p: Array
    units: Array
    objective_units: Array
    lower: Array
    upper: Array

    @staticmethod
    def of(scales: Sequence[Scale], limits: Sequence[Limits], parameters: Sequence[Array]) -> "Instances":
        """Stack instances whose limits and parameters are given in their own units."""
        return Instances(
            np.array([p * scale.p for p, scale in zip(parameters, scales)]),
            np.array([scale.entries for scale in scales]),
            np.array([scale.objective for scale in scales]),
            np.array([one.lower for one in limits]),
            np.array([one.upper for one in limits]),
        )

    def at(self, rows: Array | slice) -> "Instances":
        """Return these instances, which may be repeated."""
        return Instances(*(array[rows] for array in self))

    def scale(self, row: int) -> Scale:
        """Return the units of one instance."""
        return Scale(self.units[row], float(self.objective_units[row]), np.ones(self.p.shape[1]))

    def limits(self, row: int) -> Limits:
        """Return the limits of one instance."""
        return Limits(self.lower[row], self.upper[row])


def values_of(form: Formulation, instances: Instances, owners: Array, points: Array) -> tuple[Array, Array]:
    """Evaluate the objective and the rows at each point, for the instance that owns it and in that one's units."""
    units = instances.units.take(owners, axis=0)
    arguments = np.hstack([points * units[:, : form.n], instances.p.take(owners, axis=0)])
    found = _at_each(form, _values, arguments)
    return found[:, 0] / instances.objective_units[owners], found[:, 1:] / units[:, form.n :]


def derivatives_of(form: Formulation, instances: Instances, v: Array, lam: Array) -> Array:
    """Evaluate each instance at its v and multipliers, in its units.

    A row of the result has the objective, v, the rows, the gradient, and then the rows of the Jacobian and of the
    Lagrangian's Hessian.
    """
    arguments = np.hstack([v, instances.p, lam, instances.units, instances.objective_units[:, None]])
    return _at_each(form, _derivatives, arguments)


def _at_each(form: Formulation, signature: Any, arguments: Array) -> Array:
    """Evaluate a function that `_mapped` has made, on each row of the arguments."""
    function = form.evaluator(signature)
    inputs = function.inputs[0].reshape(AT_ONCE, -1)
    outputs = function.outputs[0].reshape(AT_ONCE, -1)
    found = np.empty((len(arguments), outputs.shape[1]))
    for first in range(0, len(arguments), AT_ONCE):
        count = min(AT_ONCE, len(arguments) - first)
        inputs[:count] = arguments[first : first + count]
        function.run()
        found[first : first + count] = outputs[:count]
    return found


def _mapped(arguments: Sequence[Any], results: Sequence[Any]) -> Signature:
    """The function with a column of arguments and a column of results for each of `AT_ONCE` instances."""
    one = ca.Function("one", [ca.vcat(arguments)], [ca.densify(ca.veccat(*results))])
    columns = ca.MX.sym("arguments", one.size1_in(0), AT_ONCE)
    return [columns], [one.map(AT_ONCE)(columns)]


def _values(program: SymbolicProgram) -> Signature:
    return _mapped([program.v, program.p], [program.objective, program.rows])


def _derivatives(program: SymbolicProgram) -> Signature:
    n = program.n
    v = ca.SX.sym("v", n)
    lam = ca.SX.sym("lam", n + program.k)
    units = ca.SX.sym("units", n + program.k)
    objective_unit = ca.SX.sym("objective_unit")
    objective, rows = ca.substitute([program.objective, program.rows], [program.v], [v * units[:n]])
    objective = objective / objective_unit
    rows = rows / units[n:, 0]
    hessian, _ = ca.hessian(objective + ca.dot(lam[n:, 0], rows), v)
    results = [objective, v, rows, ca.gradient(objective, v), ca.jacobian(rows, v).T, hessian]
    return _mapped([v, program.p, lam, units, objective_unit], results)
