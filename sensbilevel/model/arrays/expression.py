"""The class of a model's symbols, and of the expressions that operators make of them.

CasADi reads an argument through its attribute `this`, so its functions take these objects as they take its own, and
`isinstance(y, casadi.SX)` holds through `__class__`. They are not a subclass, because Python asks a subclass first: in
`casadi.sum1(y) == demand` it would call `demand.__eq__`, the sides would change places unseen, and with them the sign
of the shadow price.

Nothing behind the builder meets them: it keeps the plain expression, which `operands.plain` gives.
"""

import inspect
import itertools
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, cast

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.arrays import callers
from sensbilevel.model.arrays.axis import BY_POSITION
from sensbilevel.model.arrays.doubts import warn_of_default_index
from sensbilevel.model.arrays.index import is_pandas
from sensbilevel.model.arrays.indexing import located
from sensbilevel.model.arrays.numpy_functions import BINARY, FUNCTIONS, UNARY, left_to_casadi
from sensbilevel.model.arrays.operands import UNLABELLED, Dimensions, Labelled, Operand, as_operand, is_sparse, plain
from sensbilevel.model.arrays.operations import entrywise, matched, mean, product, total

PANDAS_PRIORITY = 5000  # A DataFrame has 4000, and leaves an operator to an operand that has more.

Operation = Callable[[Any, Any], Any]
_NUMBERS = frozenset({int, float, np.float64})


def labelled(value: Any, axes: Dimensions) -> Any:
    """One of CasADi's own expressions, with these labels."""
    expression: Labelled = object.__new__(_CLASSES[type(value)])
    expression._plain = value
    expression._axes = axes
    return expression


def _of(operand: Operand) -> Any:
    return labelled(operand.value, operand.axes)


def _combined(operation: Operation, left: Any, right: Any) -> Any:
    operands = as_operand(left), as_operand(right)
    if operands[0] is None or operands[1] is None:
        result = operation(plain(left), plain(right))
        if type(result) not in _CLASSES:
            return result
        return labelled(result, None if result.is_scalar() else UNLABELLED)
    _check_default_index(left, operands[1])
    _check_default_index(right, operands[0])
    if operation is operator.matmul:
        return _of(product(operands[0], operands[1]))
    is_matrix_class = isinstance(left, np.matrix) or (is_sparse(left) and sys.modules["scipy.sparse"].isspmatrix(left))
    if operation is operator.mul and is_matrix_class and left.shape[1] > 1 and operands[1].axes is not None:
        raise ModelError(
            f"For a {type(left).__name__}, A * y means the matrix product, but for an expression it goes entry by "
            "entry. Write A @ y for the first, or y * A for the second."
        )
    return _of(entrywise(operation, operands[0], operands[1]))


def _check_default_index(data: Any, other: Operand) -> None:
    if is_pandas(data, "Series", "DataFrame"):
        for index, axis in itertools.product(data.axes, filter(None, other.labels)):
            if axis.source not in BY_POSITION:
                warn_of_default_index(index, axis.names)


def _operator(operation: Operation) -> Operation:
    def method(self: Labelled, other: Any) -> Any:
        # Most operations are on scalars or with a number, and then there is nothing to match.
        if type(other) in _NUMBERS:
            return labelled(operation(self._plain, other), self._axes)
        if type(other) is type(self) and self._axes is None and other._axes is None:
            return labelled(operation(self._plain, other._plain), None)
        return _combined(operation, self, other)

    return method


def _reflected(operation: Operation) -> Operation:
    def method(self: Labelled, other: Any) -> Any:
        if type(other) in _NUMBERS:
            return labelled(operation(float(other), self._plain), self._axes)
        return _combined(operation, other, self)

    return method


class _Expression(Labelled):
    """What differs from CasADi's class. All its other methods are taken over, and return plain expressions."""

    _kind: ClassVar[Any]
    __pandas_priority__ = PANDAS_PRIORITY

    def __new__(cls, *arguments: Any) -> Any:
        """Programs write `type(y)(2, 1)` for a matrix of the same kind."""
        return cls._kind(*arguments)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return self._kind

    @property
    def this(self) -> Any:
        """The pointer that CasADi reads."""
        if self._axes is not None:
            callers.record_misuse(self, sys._getframe(1))
        return self._plain.this

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns. A vector is a column."""
        return self._plain.shape

    @property
    def T(self) -> Any:
        """The transpose."""
        return _of(self._operand.T)

    @property
    def _operand(self) -> Operand:
        return Operand(self._plain, self._axes)

    __add__ = __iadd__ = _operator(operator.add)
    __sub__ = __isub__ = _operator(operator.sub)
    __mul__ = __imul__ = _operator(operator.mul)
    __truediv__ = __itruediv__ = _operator(operator.truediv)
    __pow__ = __ipow__ = _operator(operator.pow)
    __matmul__ = __imatmul__ = dot = _operator(operator.matmul)
    __radd__ = _reflected(operator.add)
    __rsub__ = _reflected(operator.sub)
    __rmul__ = _reflected(operator.mul)
    __rtruediv__ = _reflected(operator.truediv)
    __rpow__ = _reflected(operator.pow)
    __rmatmul__ = _reflected(operator.matmul)
    __lt__ = _operator(operator.lt)
    __le__ = _operator(operator.le)
    __gt__ = _operator(operator.gt)
    __ge__ = _operator(operator.ge)
    __eq__ = _operator(operator.eq)
    __ne__ = _operator(operator.ne)

    def __neg__(self) -> Any:
        return labelled(-self._plain, self._axes)

    def __pos__(self) -> Any:
        return labelled(self._kind(self._plain), self._axes)

    def __abs__(self) -> Any:
        return labelled(ca.fabs(self._plain), self._axes)

    def sum(self, axis: int | None = None) -> Any:
        """The sum of all entries, or the vector of the sums down the columns (0) or along the rows (1)."""
        return _of(total(self._operand, axis))

    def mean(self, axis: int | None = None) -> Any:
        """The mean of all entries, or the vector of the means down the columns (0) or along the rows (1)."""
        return _of(mean(self._operand, axis))

    def __getitem__(self, key: Any) -> Any:
        if type(key) is int and 0 <= key < self._plain.size1():
            return labelled(self._plain[key], None)
        positions, axes = located(self._operand, key)
        return labelled(self._plain[positions], axes)

    def __setitem__(self, key: Any, value: Any) -> None:
        positions, axes = located(self._operand, key)
        given = as_operand(value) if axes is not None and any(axes) else None
        if given is not None and any(given.labels):
            value = matched(Operand(self._plain[positions], axes), given)[1].value
        self._plain[positions] = plain(value)

    def __len__(self) -> int:
        if self._axes is None:
            raise TypeError("A scalar expression has no length.")
        return self._plain.numel() if self._plain.is_vector() else self._plain.size1()

    def __iter__(self) -> Iterator[Any]:
        if self._axes is None:
            raise TypeError("A scalar expression has no entries to go through.")
        if not (self._plain.is_vector() or self._plain.is_empty()):
            raise ModelError(
                "Python cannot go through a matrix of expressions. For a sum, write flow.sum() or flow.sum(axis=0), "
                "and for a row, flow[i, :]."
            )
        return (labelled(self._plain[place], None) for place in range(self._plain.numel()))

    def __bool__(self) -> bool:
        try:
            return bool(self._plain)
        except Exception:  # For MX, CasADi raises a bare Exception.
            raise ModelError(
                "An expression has no truth value before the solve. For 0 <= y <= x, give two constraints: 0 <= y, "
                "y <= x. For if, min and max, use casadi.if_else, casadi.fmin and casadi.fmax. To compare an array or "
                "a Series of expressions, join it first with casadi.vertcat(*entries)."
            ) from None

    def __hash__(self) -> int:
        return hash(self._plain)

    def __repr__(self) -> str:
        return repr(self._plain)

    def __str__(self) -> str:
        return str(self._plain)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._plain.__reduce_ex__(protocol)

    def __copy__(self) -> Any:
        return +self

    def __deepcopy__(self, memo: Any) -> Any:
        return +self

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        caller = sys._getframe(1)
        factor = callers.pandas_factor(self, caller)
        if factor is not None:
            return self._entries_for(factor)
        if not (self._plain.is_scalar() or callers.is_scipy_sparse(caller)):
            raise ModelError(
                "A vector or matrix of expressions cannot become an array. Use it as it is, with an operator such as "
                "A @ y or c * y, or take list(y) for its entries."
            )
        # SciPy leaves an operator to an operand that is a single object.
        box = np.empty((), object)
        box[()] = self
        return box

    def _entries_for(self, factor: Any) -> np.ndarray:
        """The entries in the order of a Series on the left of @. pandas multiplies and adds them itself."""
        data = as_operand(factor)
        if data is None or factor.ndim == 2 or self._axes is None or not self._plain.is_column():
            raise ModelError(
                f"pandas does not hand over this product of a {type(factor).__name__} with an expression. Write "
                "numpy.dot(data, y) for data @ y, which matches the labels."
            )
        _check_default_index(factor, self._operand)
        product(data, self._operand)  # This refuses labels and lengths that do not match.
        _, places = matched(self._operand, data._replace(value=ca.DM(range(len(factor)))))
        entries = np.empty(len(factor), object)
        for place, entry in zip(places.value.nonzeros(), self):
            entries[int(place)] = entry
        return entries

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **settings: Any) -> Any:
        if settings.get("out", [None])[0] is inputs[0]:  # `array += y` gives the name a new value.
            del settings["out"]
        if method == "__call__" and not settings:
            if ufunc in UNARY:
                return labelled(UNARY[ufunc](self._plain), self._axes)
            if ufunc in BINARY and inputs[1] is self and type(inputs[0]) in _NUMBERS:
                return labelled(BINARY[ufunc](float(inputs[0]), self._plain), self._axes)
            if ufunc in BINARY:
                return _combined(BINARY[ufunc], *inputs)
        return self._left_to_casadi(getattr(ufunc, method), ufunc.__name__, inputs, settings)

    def __array_function__(self, function: Any, types: Any, arguments: Any, settings: dict[str, Any]) -> Any:
        if function in FUNCTIONS:
            compute, count, known = FUNCTIONS[function]
            operands = list(map(as_operand, arguments[:count]))
            fits = count <= len(arguments) <= count + len(known) and set(settings) <= set(known)
            if fits and not any(operand is None for operand in operands):
                for argument, other in zip(arguments, reversed(operands)):
                    _check_default_index(argument, cast(Operand, other))
                return _of(compute(*operands, *arguments[count:], **settings))
        return self._left_to_casadi(function, function.__name__, arguments, settings)

    def _left_to_casadi(self, function: Any, name: str, arguments: Any, settings: dict[str, Any]) -> Any:
        result = left_to_casadi(function, name, self, arguments, settings)
        return _of(result) if isinstance(result, Operand) else result


def _standing_for(kind: Any) -> type:
    """The class for SX or for MX, with all methods of CasADi's that are not replaced."""
    # These would turn NumPy or Python to CasADi's own handling of attributes and of its pointer.
    left_out = {"__getattr__", "__array_wrap__", "__setstate__", "__del__", *dir(_Expression)}
    methods = {name: inspect.getattr_static(kind, name) for name in dir(kind) if name not in left_out}
    return type(kind.__name__, (_Expression,), {**methods, "_kind": kind, "__doc__": kind.__doc__})


_CLASSES = {kind: _standing_for(kind) for kind in (ca.SX, ca.MX)}
