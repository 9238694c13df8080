"""Arithmetic on operands. What CasADi can do with two shapes keeps its meaning, and labels decide what is paired."""

from collections.abc import Callable
from typing import Any

import casadi as ca

from sensbilevel.errors import ModelError
from sensbilevel.model.alignment import Axes, entry_labels, have_crossed_titles
from sensbilevel.model.arrays.axis import Axis, LabelSource, paired
from sensbilevel.model.arrays.operands import Operand, as_data


def entrywise(operation: Callable[[Any, Any], Any], left: Operand, right: Operand) -> Operand:
    """Apply an operation to each pair of entries. A scalar, a row or a column stands for all of a matrix's."""
    if left.axes is None or right.axes is None:
        axes = left.axes or right.axes
        return Operand(operation(left.value, right.value), axes and as_data(axes))
    left, right = matched(left, right)
    return Operand(operation(left.value, right.value), left.axes)


def matched(left: Operand, right: Operand) -> tuple[Operand, Operand]:
    """Two vectors or matrices with their entries in corresponding places. Both have the labels of the result."""
    left = _oriented(left, right)
    right = _oriented(right, left)
    axes = []
    for dimension in (0, 1):
        if _is_repeated(left, right, dimension):
            axes.append(right.labels[dimension])
        elif _is_repeated(right, left, dimension):
            axes.append(left.labels[dimension])
        elif left.value.shape[dimension] == right.value.shape[dimension] or _have_labels(left, right, dimension):
            _check_not_transposed(left, right, dimension)
            axis, left_order, right_order = paired(left.labels[dimension], right.labels[dimension])
            left = left.taken(dimension, left_order)
            right = right.taken(dimension, right_order)
            axes.append(axis)
        else:
            axes.append(None)
    labels = as_data((axes[0], axes[1]))
    first, second = _broadcast(left.value, right.value)
    return Operand(first, labels), Operand(second, labels)


def product(left: Operand, right: Operand) -> Operand:
    """The matrix product. As in NumPy, a vector on the left is a row where it has to be, and gives a vector."""
    rows, columns = left.value.shape
    if left.axes is None or right.axes is None:
        return entrywise(ca.mtimes, left, right)
    if columns == 1 and (right.value.size1() > 1 if rows > 1 else right.value.is_scalar()):
        row = _product(left.T, right, left.value.shape)
        return Operand(row.value, None) if right.value.size2() == 1 else row.T
    if left.value.is_scalar() or (right.value.is_scalar() and columns > 1 and left.labels[1] is None):
        return entrywise(ca.mtimes, left, right)
    return _product(left, right, left.value.shape)


def total(operand: Operand, axis: Any = None) -> Operand:
    """The sum of all entries or, as in NumPy, the vector of the sums down the columns (0) or along the rows (1)."""
    if axis not in (None, 0, 1, -1, -2):
        raise ModelError(f"The axis of a sum must be 0, 1 or None, not {axis!r}.")
    is_vector = operand.value.size2() == 1 and operand.labels[1] is None
    if axis is None or operand.axes is None or (is_vector and axis != 1):
        return Operand(ca.sum1(ca.vec(operand.value)), None)
    if axis in (0, -2):
        return Operand(ca.sum1(operand.value).T, (operand.labels[1], None))
    return Operand(ca.sum2(operand.value), (operand.labels[0], None))


def mean(operand: Operand, axis: Any = None) -> Operand:
    """The mean of the entries that `total` adds."""
    summed = total(operand, axis)
    return summed._replace(value=summed.value / (operand.value.numel() / summed.value.numel()))


def _product(left: Operand, right: Operand, left_shape: tuple[int, int]) -> Operand:
    """`left_shape` is that which the user gave."""
    own = left.labels[1]
    other = right.labels[0]
    for flipped, inner in ((left, other), (right.T, own)):
        if _same_labels(flipped.labels[0], inner) and not _same_labels(own, other) and _is_pandas(flipped):
            raise ModelError("The DataFrame in this product has its labels along the other axis. Transpose it with .T.")
    _, left_order, right_order = paired(own, other)
    left = left.taken(1, left_order)
    right = right.taken(0, right_order)
    if left.value.size2() != right.value.size1():
        raise ModelError(
            f"@ cannot multiply {_described(left_shape)} by {_described(right.value.shape)}: the first needs as many "
            "columns as the second has rows. Transpose one with .T, or use * to multiply entry by entry."
        )
    return Operand(ca.mtimes(left.value, right.value), as_data((left.labels[0], right.labels[1])))


def _is_pandas(operand: Operand) -> bool:
    return any(axis is not None and axis.source is LabelSource.PANDAS for axis in operand.labels)


def _same_labels(first: Axis | None, second: Axis | None) -> bool:
    return first is not None and second is not None and set(first.keys) == set(second.keys)


def _have_labels(left: Operand, right: Operand, dimension: int) -> bool:
    return left.labels[dimension] is not None and right.labels[dimension] is not None


def _oriented(operand: Operand, other: Operand) -> Operand:
    """Data of one dimension as a column, unless the other operand is a row, or has their labels along its columns."""
    rows, columns = other.value.shape
    if not operand.is_flat or columns == 1:
        return operand
    own = operand.labels[0]
    fits_rows, fits_columns = (_same_labels(own, axis) for axis in other.labels)
    if fits_rows and fits_columns:
        raise ModelError(
            "The Series in this expression could be meant for the rows or for the columns of the matrix. Write "
            "series.to_frame() for one value in each row, or series.to_frame().T for one in each column."
        )
    if rows == 1 or fits_columns:
        return operand.T
    row_axis, column_axis = other.labels
    if own is not None and row_axis is not None and column_axis is not None and own.index.nlevels > 1 and not fits_rows:
        entries = entry_labels(row_axis.names, column_axis.names)
        by_column = operand.taken(0, paired(Axis(entries, LabelSource.VARIABLE), own).right)
        return Operand(ca.reshape(by_column.value, rows, columns), other.axes)
    return operand


def _is_repeated(operand: Operand, other: Operand, dimension: int) -> bool:
    """Whether one row or column stands for all of the other operand's. It does not if it is labelled as one of them."""
    if operand.value.shape[dimension] != 1 or other.value.shape[dimension] == 1:
        return False
    own = operand.labels[dimension]
    others = other.labels[dimension]
    if own is None or others is None or own.source in (LabelSource.LABELS, LabelSource.POSITIONS):
        return True
    if own.source is LabelSource.PANDAS and operand.is_flat:
        return False
    is_data = LabelSource.PANDAS in (own.source, others.source)
    return not (is_data and own.keys[0] in others.places)


def _check_not_transposed(left: Operand, right: Operand, dimension: int) -> None:
    own = left.labels[dimension]
    is_crossed = _same_labels(own, right.labels[1 - dimension]) and not _same_labels(own, right.labels[dimension])
    if (is_crossed or have_crossed_titles(_names(left), _names(right))) and (_is_pandas(left) or _is_pandas(right)):
        raise ModelError("The DataFrame in this expression has its labels along the other axis. Transpose it with .T.")


def _names(operand: Operand) -> Axes:
    return tuple(() if axis is None else axis.names for axis in operand.labels)


def _broadcast(left: Any, right: Any) -> tuple[Any, Any]:
    """Two matrices that CasADi can combine. It repeats scalars and columns by itself, but no rows."""
    if left.shape == right.shape or left.is_scalar() or right.is_scalar():
        return left, right
    fewer, more = sorted((left.size2(), right.size2()))
    if left.size1() == right.size1() and fewer and more % fewer == 0:
        return left, right
    if fewer == more and left.size1() == 1:
        return ca.repmat(left, right.size1(), 1), right
    if fewer == more and right.size1() == 1:
        return left, ca.repmat(right, left.size1(), 1)
    remedy = "Give both one shape, or use @ for a matrix product."
    if fewer == 1 and more > 1:
        remedy = "A vector is a column. For one value in each column, make it a row: y.T, or c[None, :] for an array."
    raise ModelError(f"Cannot combine {_described(left.shape)} with {_described(right.shape)} entry by entry. {remedy}")


def _described(shape: tuple[int, int]) -> str:
    rows, columns = shape
    return f"a vector of {rows}" if columns == 1 else f"a {rows}-by-{columns} matrix"
