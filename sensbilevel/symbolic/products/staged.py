"""Evaluate an MX function in stages: CasADi up to each large product, BLAS for the product, and CasADi again.

CasADi copies a constant matrix into its work vector at every call, transposes it there for a gradient, and multiplies
by a plain loop. That takes about ten times as long as BLAS does.
"""

from collections.abc import Mapping
from typing import NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import Buffered, calls_out, inline
from sensbilevel.symbolic.products.replacing import Product, may_hold_data, replace_products

MOST_STAGES = 6  # Each stage repeats the cheap work of those before it, so a long recursion stays with CasADi.


class _Stage(NamedTuple):
    """A function of the inputs and of all earlier products. It gives the operands of its own products."""

    function: ca.Function
    products: list[Product]


_stages: WeakKeyDictionary[ca.Function, list[_Stage]] = WeakKeyDictionary()


def evaluator_of(function: ca.Function, shared: Mapping[int, Array] | None = None) -> Buffered:
    """The function with buffers of its own, as `Buffered` has it, and in stages if it holds large products."""
    if not may_hold_data(function):
        return Buffered(function, shared)
    if function not in _stages:
        _stages[function] = _in_stages(function)
    stages = _stages[function]
    return Staged(function, stages, shared or {}) if stages else Buffered(function, shared)


def _in_stages(function: ca.Function) -> list[_Stage]:
    """The stages, of which the last gives the outputs. There are none if the function is best left whole."""
    if calls_out(function):  # A later stage would run its solver again.
        return []
    symbols = function.mx_in()
    outputs = inline(function, *symbols)
    stages: list[_Stage] = []
    while len(stages) < MOST_STAGES:
        outputs, products = replace_products(symbols, outputs)
        if not products:
            if not stages:
                return []
            outputs = [ca.project(output, function.sparsity_out(i)) for i, output in enumerate(outputs)]
            return [*stages, _Stage(ca.Function("outputs", symbols, outputs), [])]
        stages.append(_Stage(ca.Function("operands", symbols, [product.operand for product in products]), products))
        symbols = symbols + [product.symbol for product in products]
    return []


class _Multiplication:
    """One product on the buffers of two stages. It is not repeated while its operand stays the same."""

    def __init__(self, matrix: Array, operand: Array) -> None:
        rows, columns = matrix.shape
        # The buffers are in column-major order, so NumPy sees the transposes.
        self._transpose = matrix.T
        self._operand = operand.reshape(-1, columns)
        self._last_operand = b""
        self.result = np.zeros(len(self._operand) * rows)
        self._result = self.result.reshape(-1, rows)

    def run(self) -> None:
        operand = self._operand.tobytes()
        if operand != self._last_operand:
            np.dot(self._operand, self._transpose, out=self._result)
            self._last_operand = operand


class Staged(Buffered):
    """A `Buffered` function whose large products are left to BLAS."""

    def __init__(self, function: ca.Function, stages: list[_Stage], shared: Mapping[int, Array]) -> None:
        self.function = function
        self.inputs = [shared[i] if i in shared else np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.run = self._run_stages
        self._stages = stages  # They keep the matrices shared.
        self._steps: list[Buffered | _Multiplication] = []
        known = list(self.inputs)
        for stage in stages:
            buffers = Buffered(stage.function, dict(enumerate(known)))
            self._steps.append(buffers)
            for product, operand in zip(stage.products, buffers.outputs):
                multiplication = _Multiplication(product.matrix, operand)
                self._steps.append(multiplication)
                known.append(multiplication.result)
        self.outputs = buffers.outputs

    def _run_stages(self) -> None:
        with np.errstate(all="ignore"):
            for step in self._steps:
                step.run()
