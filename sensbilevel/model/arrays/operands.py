"""One form for whatever meets a symbol in an expression: arrays, sparse matrices, pandas objects and other symbols."""

import reprlib
import sys
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.alignment import axes_of, is_pandas_data
from sensbilevel.model.arrays.axis import Axis, LabelSource
from sensbilevel.model.arrays.index import is_pandas

# The labels of the rows and of the columns. A scalar has no axes at all, and so differs from a vector of one entry.
Dimensions = tuple[Axis | None, Axis | None] | None

UNLABELLED = (None, None)


class Labelled:
    """A CasADi expression together with its labels. `expression.py` gives it its behaviour."""

    _plain: Any
    _axes: Dimensions


class Operand(NamedTuple):
    """A CasADi matrix with its labels. It `is_flat` if it came with one dimension, and so is neither row nor column."""

    value: Any
    axes: Dimensions
    is_flat: bool = False

    @property
    def labels(self) -> tuple[Axis | None, Axis | None]:
        """The labels of the rows and of the columns, also for a scalar."""
        return self.axes or UNLABELLED

    @property
    def T(self) -> "Operand":
        """The transpose."""
        return Operand(self.value.T, self.axes and (self.axes[1], self.axes[0]))

    def taken(self, dimension: int, order: list[int] | None) -> "Operand":
        """With the rows (0) or the columns (1) in this order. The labels are left as they were."""
        if order is None or order == list(range(len(order))):
            return self
        return self._replace(value=self.value[:, order] if dimension else self.value[order, :])


def plain(value: Any) -> Any:
    """CasADi's own object behind one of our expressions. Any other value is returned as it is."""
    return value._plain if isinstance(value, Labelled) else value


def is_sparse(value: Any) -> bool:
    """Whether this is one of SciPy's sparse matrices or arrays. Whoever has made one has imported their module."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def as_operand(value: Any) -> Operand | None:
    """The value as an operand, or None if it is of a type that is left to CasADi."""
    if isinstance(value, Labelled):
        return Operand(value._plain, value._axes)
    if isinstance(value, ca.SX | ca.MX | ca.DM):
        return Operand(value, None if value.is_scalar() else UNLABELLED)
    if isinstance(value, int | float | np.number | np.bool_):
        return Operand(ca.DM(float(value)), None)
    if isinstance(value, list | tuple) and value and all(is_pandas(row, "Series") for row in value):
        value = sys.modules["pandas"].DataFrame([row.rename(None) for row in value])
    if is_pandas_data(value):
        return _of_pandas(value)
    if is_sparse(value):
        return _of_array(value.toarray()) if value.ndim == 1 else Operand(_sparse_matrix(value), UNLABELLED)
    if isinstance(value, np.ndarray | list | tuple | range) or is_pandas(value, "Index"):
        return _of_array(value)
    if isinstance(value, dict):
        raise ModelError("A dict cannot stand in an expression. Make it a pandas.Series, which is matched by label.")
    return None


def as_data(axes: tuple[Axis | None, Axis | None]) -> tuple[Axis | None, Axis | None]:
    """These axes for the result of an operation, which is no pandas object any more."""
    rows, columns = (
        replace(axis, source=LabelSource.DATA) if axis is not None and axis.source is LabelSource.PANDAS else axis
        for axis in axes
    )
    return rows, columns


def _of_pandas(data: Any) -> Operand:
    if data.isna().to_numpy().any():
        label = data.index[np.argwhere(data.isna().to_numpy())[0][0]]
        raise ModelError(f"The pandas data in this expression holds NaN at {label!r}. Give a number, as with fillna.")
    axes = [
        Axis(names, LabelSource.PANDAS, index=index) if names else None
        for names, index in zip(axes_of(data), data.axes)
    ]
    return _of_array(data.to_numpy())._replace(axes=(axes[0], axes[1] if data.ndim == 2 else None))


def _of_array(value: Any) -> Operand:
    try:
        array = np.asarray(value)
        matrix = _matrix(array.reshape(-1, 1) if array.ndim < 2 else array)
    except Exception:  # CasADi raises a bare Exception when NumPy meets one of its vectors.
        raise ModelError(
            f"An expression takes a vector or a matrix of numbers or of scalar expressions, not {reprlib.repr(value)}. "
            "Leave out columns of text, and join vectors of expressions with casadi.vertcat."
        ) from None
    return Operand(matrix, UNLABELLED if array.ndim else None, array.ndim == 1)


def _matrix(array: np.ndarray) -> Any:
    if array.ndim != 2 or array.dtype.kind not in "biufO":
        raise TypeError
    if array.dtype == object:
        entries = list(map(plain, array.ravel("F")))
        if any(isinstance(entry, str) or entry is None for entry in entries):
            raise TypeError
        if any(isinstance(entry, ca.SX | ca.MX) for entry in entries):
            return ca.reshape(ca.vcat(entries), *array.shape)
    return ca.DM(array.astype(float)) if array.size else ca.DM(*array.shape)


def _sparse_matrix(matrix: Any) -> ca.DM:
    columns = matrix.tocsc(copy=True)
    columns.sum_duplicates()  # This also sorts the rows of each column, as CasADi needs.
    sparsity = ca.Sparsity(*map(int, columns.shape), columns.indptr.tolist(), columns.indices.tolist())
    return ca.DM(sparsity, ca.DM(columns.data.astype(float)))
