"""Evaluate CasADi functions on NumPy arrays without converting anything per call."""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock

_PLAIN = ("SXFunction", "MXFunction", "Map", "MapSum", "Interpolant", "InterpolantJac")


def calls_out(function: ca.Function) -> bool:
    """Whether the function runs code other than plain expressions, which may fail or print."""
    return not all(one.class_name().endswith(_PLAIN) for one in (function, *function.find_functions()))


@contextmanager
def silenced() -> Iterator[None]:
    """Swallow output, since CasADi reports a failed call through Python's streams before it raises."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield


class Buffered:
    """A function bound to flat arrays: fill `inputs`, call `run()`, read `outputs`.

    The arrays hold nonzeros in column-major order, and the next call overwrites the outputs. `shared` binds
    inputs, by position, to arrays of the caller's. CasADi keeps raw pointers, so they are never rebound.
    """

    def __init__(self, function: ca.Function, shared: Mapping[int, Array] | None = None) -> None:
        shared = shared or {}
        self.function = function
        self.inputs = [shared[i] if i in shared else np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self._buffer, self._run = function.buffer()
        self.run = self._guarded if calls_out(function) else self._run
        for i, array in enumerate(self.inputs):
            if array.size:
                self._buffer.set_arg(i, array.data)
        for i, array in enumerate(self.outputs):
            if array.size:
                self._buffer.set_res(i, array.data)

    def _guarded(self) -> None:
        """Run a function that calls a rootfinder, an integrator or a callback. If that fails, the outputs are NaN."""
        clock.check()
        try:
            with silenced():
                self._run()
            failed = self._buffer.ret()
        except RuntimeError:
            clock.check()  # CasADi turns a Ctrl-C into a RuntimeError
            failed = True
        if failed:
            for array in self.outputs:
                array[:] = np.nan

    def __call__(self, *arguments: Any) -> list[Array]:
        """Run the function on these first inputs. The others keep their values."""
        for array, value in zip(self.inputs, arguments):
            array[...] = value
        self.run()
        return self.outputs


def buffered(inputs: Sequence[Any], outputs: Sequence[Any]) -> Buffered:
    """The buffered function from the symbols `inputs` to the expressions `outputs`."""
    return Buffered(ca.Function("evaluate", list(inputs), list(outputs)))


def swept(inputs: Sequence[Any], outputs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Columns of SX symbols and expressions as MX ones, whose derivatives are numerical sweeps, never written out."""
    sweeps = {"jac_penalty": -1, "max_num_dir": 1}
    # CasADi differentiates a call with one input about three times as fast as one with several.
    function = ca.Function("swept", [ca.vcat(inputs)], list(outputs), {**sweeps, "der_options": sweeps})
    symbols = [ca.MX.sym("input", column.numel()) for column in inputs]
    return symbols, function.call([ca.vcat(symbols)])


def fills_in(hessian: Any, gradient: Any) -> bool:
    """Whether a Hessian is a huge expression, and far larger than its gradient, as for a loss over dense data."""
    if not isinstance(hessian, ca.SX) or hessian.nnz() < sizes.LEAST_HEAVY_ENTRIES:
        return False
    nodes = ca.n_nodes(hessian)
    return bool(nodes > sizes.LEAST_HEAVY_NODES and nodes > sizes.HEAVY_GROWTH * ca.n_nodes(gradient))


def passing_jacobian(expression: Any, v: Any, inputs: Sequence[Any]) -> tuple[Buffered, "Pattern"]:
    """The function from the inputs to the nonzeros of a Jacobian that is needed only a few times, and its sparsity.

    v is one of the inputs. A large Jacobian is computed by numerical sweeps, because writing each sweep out
    symbolically costs a hundred times more.
    """
    if isinstance(v, ca.SX) and v.numel() > sizes.SWEPT_VARIABLES:
        position = next(i for i, symbol in enumerate(inputs) if symbol is v)
        inputs, (expression,) = swept(inputs, [expression])
        v = inputs[position]
    jacobian = ca.jacobian(expression, v)
    return buffered(inputs, [jacobian]), Pattern(jacobian)


class Pattern:
    """The sparsity of a CasADi matrix, which turns its nonzeros into a SciPy matrix."""

    def __init__(self, expression: Any) -> None:
        sparsity = expression.sparsity()
        self.shape = sparsity.shape
        self.rows = np.array(sparsity.row(), dtype=np.int32)
        self.starts = np.array(sparsity.colind(), dtype=np.int32)
        self.columns = np.repeat(np.arange(self.shape[1]), np.diff(self.starts))

    def __call__(self, nonzeros: Array) -> Any:
        """The sparse matrix with these nonzeros."""
        import scipy.sparse as sp  # Loading a model does without SciPy.

        return sp.csc_matrix((nonzeros, self.rows, self.starts), shape=self.shape, copy=True)

    def dense(self, nonzeros: Array) -> Array:
        """The dense matrix with these nonzeros."""
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = nonzeros
        return matrix


def inline(function: ca.Function, *arguments: Any) -> list[Any]:
    """The function's expressions in terms of `arguments`, with no call node between."""
    return function.call(list(arguments), function.is_a("MXFunction"), False)
