"""The residuals of a least-squares fit, which a problem keeps beside the sum of their squares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.alignment import Axes, aligned, are_names, axes_of, displaced, is_pandas_data, variable_axes
from sensbilevel.model.arrays.axis import LabelSource
from sensbilevel.model.arrays.operands import Labelled
from sensbilevel.model.checks import Expression, as_expression, compile_function, is_comparison
from sensbilevel.model.numbers import as_numbers
from sensbilevel.model.symbols import Prices
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.coefficients import NO_VALUES

if TYPE_CHECKING:
    from scipy.sparse import csr_array

RESIDUALS = "The argument residuals of least_squares"
SIGMA = "The argument sigma of least_squares"


class Residuals(NamedTuple):
    """What `least_squares` was given, as two columns of one length. `sigma` is None if it was left out."""

    values: Expression
    sigma: Expression

    @property
    def weighted(self) -> Expression:
        """The column residuals / sigma."""
        return self.values if self.sigma is None else self.values / self.sigma


@dataclass(frozen=True, eq=False)
class Fit:
    """A problem's residuals.

    Attributes:
        function: The function (x, multipliers, y, parameters) -> residuals / sigma. Its first three inputs together are
            a point of the problem as it is solved; see `model/prices.py`.
        sigma: The function from the parameters to sigma, or None if the fit has none.
        parameters: The problem's values of all parameters' entries.
    """

    function: ca.Function
    sigma: ca.Function | None
    parameters: Array

    def at(self, parameters: Array) -> "Fit":
        """Return the fit for these values of the parameters, at which sigma must be positive."""
        if self.sigma is not None:
            _check_positive(self.sigma(parameters).full())
        return replace(self, parameters=parameters)

    def residuals(self, point: Array) -> Array:
        """Evaluate residuals / sigma at a point (x, multipliers, y)."""
        return self.function(*self._arguments(point)).full().ravel()

    def slopes(self, point: Array) -> "csr_array":
        """Evaluate the partial derivatives of `residuals` in the point."""
        from scipy.sparse import csr_array

        return csr_array(self._jacobian(*self._arguments(point)).sparse())

    def _arguments(self, point: Array) -> list[Array]:
        """What follows y in the point is the idle follower's of a model that has none."""
        ends = np.cumsum([self.function.size1_in(place) for place in range(3)])
        return [*np.split(point, ends)[:3], self.parameters]

    @cached_property
    def _jacobian(self) -> ca.Function:
        """The inputs are differentiated one by one, since a dense column of x would cost a sweep for each of y."""
        inputs = self.function.sx_in() if self.function.is_a("SXFunction") else self.function.mx_in()
        (residuals,) = self.function.call(inputs, True)
        return ca.Function("slopes", inputs, [ca.hcat([ca.jacobian(residuals, one) for one in inputs[:3]])])


def read_residuals(residuals: Any, sigma: Any, symbol: Any, variables: Sequence[Any]) -> Residuals:
    """Check the arguments of `least_squares`. `variables` are the `Declared` ones, whose names a Series may have."""
    if isinstance(residuals, list | tuple) and any(map(_has_several_entries, residuals)):
        return _of_parts(residuals, sigma, symbol, variables)
    values = _as_matrix(residuals, symbol, RESIDUALS)
    if not values.numel():
        raise ModelError(f"{RESIDUALS} is empty. Give the differences between the model and the measurements.")
    if is_comparison(values if symbol is ca.MX else values[0]):
        raise ModelError(f"{RESIDUALS} holds a comparison. Give the difference: predicted - measured.")
    if sigma is None:
        return Residuals(ca.vec(values), None)
    if is_pandas_data(residuals) and any(axes_of(residuals)):
        sigma = aligned(sigma, axes_of(residuals), SIGMA)
    elif is_pandas_data(sigma) and _has_labels_of(residuals, sigma):
        sigma = aligned(sigma, _labels(residuals)[: sigma.ndim], SIGMA)
    elif is_pandas_data(sigma):
        sigma = _by_variable_names(sigma, values, variables)
    return Residuals(ca.vec(values), _one_for_each(sigma, values.shape, symbol))


def compile_fit(residuals: Residuals, inputs: Sequence[Expression], prices: Prices, priced: Array) -> Fit:
    """Compile the residuals. `inputs` are x, y and the parameters, and `priced` the rows whose multipliers count."""
    x, y, p = inputs
    symbol = type(p)
    sigma = None
    if residuals.sigma is not None:
        sigma = ca.Function("sigma", [p], [residuals.sigma], {"allow_free": True})
        if sigma.has_free():
            stray = (sigma.free_sx() if symbol is ca.SX else sigma.free_mx())[0]
            raise ModelError(
                f"{SIGMA} uses {stray.name()!r}, but only numbers and this model's parameters may appear there. For "
                "errors that grow with the quantity, use the measured values, or fit the logarithms."
            )
    in_prices = compile_function("residuals", [x, prices.symbols, y, p], {RESIDUALS: residuals.weighted})

    multipliers = symbol.sym("multipliers", len(priced))
    place_of_row = {row: place for place, row in enumerate(priced.tolist())}
    used = [entry for entry, row in enumerate(prices.rows.tolist()) if row in place_of_row]
    places = [place_of_row[row] for row in prices.rows[used].tolist()]
    to_prices = ca.DM.triplet(used, places, ca.DM(prices.factors[used]), len(prices.rows), len(priced))
    values = in_prices.call([x, ca.densify(ca.mtimes(to_prices, multipliers)), y, p], True)
    return Fit(ca.Function("residuals", [x, multipliers, y, p], values), sigma, NO_VALUES)


def _labels(residuals: Any) -> Axes:
    """The labels of an expression's rows and columns, as far as they are known to describe its entries."""
    axes = residuals._axes if isinstance(residuals, Labelled) else None
    return tuple(() if axis is None or axis.source is LabelSource.PAIRING else axis.names for axis in axes or ())


def _has_labels_of(residuals: Any, sigma: Any) -> bool:
    labels = _labels(residuals)
    return any(labels) and all(map(are_names, axes_of(sigma), labels))


def _has_several_entries(part: Any) -> bool:
    return isinstance(part, list | tuple) or math.prod(getattr(part, "shape", ())) > 1


def _of_parts(parts: Sequence[Any], sigma: Any, symbol: Any, variables: Sequence[Any]) -> Residuals:
    """Stack a list of vectors and matrices. Sigma is a list with an item for each part, or is for the whole column."""
    if isinstance(sigma, list | tuple) and len(sigma) == len(parts):
        if any(one is None for one in sigma):
            raise ModelError(f"{SIGMA} holds None. Give it for all residuals, or for none.")
        read = [read_residuals(part, one, symbol, variables) for part, one in zip(parts, sigma)]
        return Residuals(ca.vcat([one.values for one in read]), ca.vcat([one.sigma for one in read]))
    column = ca.vcat([read_residuals(part, None, symbol, variables).values for part in parts])
    return read_residuals(column, sigma, symbol, variables)


def _as_matrix(value: Any, symbol: Any, what: str) -> Expression:
    """A dense matrix of this kind of symbol. A table of expressions keeps its shape."""
    if is_pandas_data(value):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 2:
        return ca.reshape(as_expression(value.ravel("F"), symbol, what), *value.shape)
    return ca.densify(as_expression(value, symbol, what))


def _is_symbolic(value: Any) -> bool:
    if is_pandas_data(value):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    if isinstance(value, list | tuple):
        return any(map(_is_symbolic, value))
    return isinstance(value, ca.SX | ca.MX)


def _one_for_each(sigma: Any, shape: tuple[int, int], symbol: Any) -> Expression:
    """Sigma as a column with an entry for each residual. One row or column stands for all of a matrix's."""
    if _is_symbolic(sigma):
        found = _as_matrix(sigma, symbol, SIGMA)
        is_plain_vector = False
    else:
        numbers = as_numbers(sigma, SIGMA)
        if numbers.ndim > 2 or not numbers.size:
            raise ModelError(f"{SIGMA} must be a number, a vector or a matrix, but it has shape {numbers.shape}.")
        found = symbol(ca.DM(numbers))
        is_plain_vector = numbers.ndim == 1 and numbers.size > 1

    rows, columns = shape
    if is_plain_vector and found.numel() == rows == columns:
        raise ModelError(
            f"{SIGMA} could be meant for the rows or for the columns of the {rows}-by-{columns} residuals. Give it the "
            f"shape ({rows}, 1) or (1, {columns})."
        )
    if not _repeats_to(found.shape, shape) and found.is_vector():
        found = found.T
    if not _repeats_to(found.shape, shape):
        remedy = "Give one standard deviation, or one for each residual."
        if found.shape == (rows * columns,) * 2:
            remedy += " For correlated errors, multiply the residuals by the inverse Cholesky factor and set sigma=1."
        raise ModelError(f"{SIGMA} has {_size(found.shape)} entries, but there are {_size(shape)} residuals. {remedy}")
    if found.is_constant():
        _check_positive(ca.evalf(found).full())
    return ca.vec(ca.repmat(found, rows // found.size1(), columns // found.size2()))


def _repeats_to(own: tuple[int, int], shape: tuple[int, int]) -> bool:
    return all(length in (1, wanted) for length, wanted in zip(own, shape))


def _size(shape: tuple[int, int]) -> str:
    return str(max(shape)) if 1 in shape else f"{shape[0]} by {shape[1]}"


def _check_positive(sigma: Array) -> None:
    faulty = sigma[~((sigma > 0) & (sigma < np.inf))]
    if faulty.size:
        raise ModelError(
            f"{SIGMA} holds {faulty[0]:g}, but a standard deviation is positive and finite. Write a value that is "
            "known exactly as a constraint, and leave out a residual that is not to count."
        )


def _by_variable_names(sigma: Any, residuals: Expression, variables: Sequence[Any]) -> Any:
    """Put a Series or DataFrame whose labels are a variable's names in the order of the residuals of that variable.

    These residuals have no labels, so each takes the name of the one entry that it depends on. If the labels are no
    variable's names, sigma goes by position.
    """
    labels = axes_of(sigma)
    for declared in variables:
        axes = variable_axes(declared.variable)
        is_named = len(axes) == len(labels) and all(map(are_names, labels, axes))
        if not (any(axes) and is_named and ca.depends_on(residuals, ca.vec(declared.symbol))):
            continue
        rows, entries = ca.jacobian_sparsity(ca.vec(residuals), ca.vec(declared.symbol)).get_triplet()
        if sorted(rows) == list(range(residuals.numel())):
            by_entry = np.ravel(aligned(sigma, axes, SIGMA), "F")
            return by_entry[np.array(entries)[np.argsort(rows)]].reshape(residuals.shape, order="F")
        if any(map(displaced, labels, axes)):
            raise ModelError(
                f"{SIGMA} has the names of {declared.variable.name!r} in another order, and the residuals do not show "
                "which name is whose. Put it in the order of the residuals, and pass its .to_numpy()."
            )
    return sigma
