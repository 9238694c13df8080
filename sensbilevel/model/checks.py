"""Checks on a model's CasADi expressions, and their compilation into functions."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.arrays.index import is_pandas
from sensbilevel.model.arrays.operands import plain
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import Buffered
from sensbilevel.symbolic.tape import instructions

Expression = Any  # casadi.SX or casadi.MX

SAMPLED_ROWS = 8  # A column that holds comparisons by mistake holds many, so a few rows of it show that.


def symbol_type(y: Any) -> Any:
    """casadi.SX or casadi.MX, whichever the follower's variables are."""
    first = y[0] if isinstance(y, list | tuple) and y else y
    if not isinstance(first, ca.SX | ca.MX):
        raise ModelError(f"y must be a CasADi symbol, such as casadi.SX.sym('y', 2), not {reprlib.repr(y)}.")
    return ca.SX if isinstance(first, ca.SX) else ca.MX


def as_expression(value: Any, symbol: Any, what: str) -> Expression:
    """`value` as a CasADi matrix of type `symbol`; lists are stacked and None is empty."""
    if isinstance(value, symbol):
        return plain(value)
    if value is None:
        return symbol(0, 1)
    if is_pandas(value, "Series"):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    if isinstance(value, list | tuple):
        return ca.vertcat(symbol(0, 1), *(as_column(entry, symbol, what) for entry in value))
    if isinstance(value, ca.SX | ca.MX):
        if value.is_empty():
            return symbol(0, 1)
        raise ModelError(
            f"{what} is {type(value).__name__}, but the variables are {symbol.__name__}. "
            "Build the whole problem from one kind of CasADi symbol."
        )
    if isinstance(value, bool | np.bool_):
        raise ModelError(f"{what} is the Python bool {value}, not an expression. Write it in terms of the variables.")
    try:
        return symbol(ca.DM(value))
    except (NotImplementedError, TypeError, RuntimeError):
        raise ModelError(f"{what} must be a CasADi expression of the variables, not {reprlib.repr(value)}.") from None


def as_column(value: Any, symbol: Any, what: str) -> Expression:
    """`value` as a dense column, perhaps of no rows."""
    column = as_expression(value, symbol, what)
    rows, columns = column.shape
    if rows * columns == 0:
        return symbol(0, 1)
    if columns > 1:
        if rows > 1:
            raise ModelError(f"{what} is a {rows}-by-{columns} matrix. Give a column: casadi.vec(...) makes one.")
        column = column.T
    return column if column.is_dense() else ca.densify(column)


def as_rows(value: Any, symbol: Any, letter: str) -> Expression:
    """The column of a constraint function, which stands for `letter` <= 0 or `letter` = 0."""
    column = as_column(value, symbol, letter)
    # A comparison is 0 or 1, so as a row it would silently mean its own opposite. Long columns are sampled.
    rows = column.size1()
    if symbol is ca.MX and column.is_op(ca.OP_VERTCAT):
        parts = [column.dep(i) for i in range(0, column.n_dep(), 1 + column.n_dep() // SAMPLED_ROWS)]
    elif symbol is ca.MX or rows == 1:
        parts = [column]
    else:
        parts = [column[i] for i in range(0, rows, 1 + rows // SAMPLED_ROWS)]
    if any(is_comparison(part) for part in parts):
        sign = "==" if letter[0] in "Hh" else "<="
        raise ModelError(
            f"{letter} holds a comparison. Give the function alone: a - b for a {sign} b. "
            "Model.subject_to is the place for comparisons."
        )
    return column


def is_comparison(node: Expression) -> bool:
    """Whether a scalar SX, or any MX, is the result of <, <=, == or !=."""
    return node.op() in (ca.OP_LE, ca.OP_LT, ca.OP_EQ, ca.OP_NE)


def as_objective(value: Any, symbol: Any, what: str) -> Expression:
    """`value` as a dense scalar."""
    objective = as_expression(value, symbol, what)
    if objective.numel() == 0:
        raise ModelError(f"{what} is missing. Give an expression, or 0 if any feasible point will do.")
    if objective.numel() > 1:
        raise ModelError(
            f"{what} is a vector of {objective.numel()} entries, but an objective must be a scalar. "
            "Sum the entries, or pick one."
        )
    objective = objective if objective.is_dense() else ca.densify(objective)
    if is_comparison(objective):
        raise ModelError(
            f"{what} is a comparison. Give the quantity to optimise, and make the comparison a constraint."
        )
    return objective


def as_symbols(value: Any, symbol: Any, letter: str) -> Expression:
    """`value` as a column of plain symbols."""
    column = as_column(value, symbol, letter)
    if not column.is_valid_input():
        raise ModelError(
            f"{letter} must consist of plain symbols, such as casadi.{symbol.__name__}.sym({letter!r}, 2) or a "
            "vertcat of them, not of numbers or expressions."
        )
    return column


def compile_function(name: str, inputs: Sequence[Expression], outputs: Mapping[str, Expression]) -> ca.Function:
    """The function of `inputs`. The keys of `outputs` say what each one is, for the message about a stray symbol."""
    try:
        function = ca.Function(name, list(inputs), list(outputs.values()), {"allow_free": True})
    except RuntimeError as error:
        if "independent" not in str(error):
            raise
        raise ModelError(
            "The same symbol appears twice among the variables. Each must be listed once, at one level only."
        ) from None
    if function.has_free():
        stray = (function.free_sx() if function.is_a("SXFunction") else function.free_mx())[0]
        what = next(key for key, output in outputs.items() if ca.depends_on(output, stray))
        raise ModelError(
            f"{what} uses the symbol {stray.name()!r}, which belongs to neither level: it was made on its own or by "
            "another model. Declare it as a variable or a parameter of this model, or replace it with a number."
        )
    return function


def check_data(function: ca.Function, point: Sequence[Array], outputs: Sequence[str]) -> None:
    """Refuse a function with NaN or infinity among its constants. Being undefined at `point` is no fault."""
    for index, value in enumerate(Buffered(function)(*point)):
        if np.isfinite(value).all():
            continue
        inputs = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
        constant = _irregular_constant(ca.Function("part", inputs, [function.call(inputs, True)[index]]))
        if constant is None:
            continue
        if math.isnan(constant):
            raise ModelError(
                f"{outputs[index]} holds NaN. Either the data has a missing value, or a symbol went through float() "
                "or the math module, as in math.exp(y): use casadi.exp(y), casadi.log(y) and so on."
            )
        raise ModelError(
            f"{outputs[index]} holds an infinite number. Check the data for an overflow or a division by zero, "
            "and leave out a constraint whose limit is infinite."
        )


def _irregular_constant(function: ca.Function) -> float | None:
    """The first NaN or infinite number among the function's constants, if there is one."""
    scalar = function.is_a("SXFunction")
    for k, operation in instructions(function):
        if operation == ca.OP_CONST:
            values = [function.instruction_constant(k)] if scalar else ca.evalf(function.instruction_MX(k)).nonzeros()
            for value in values:
                if not math.isfinite(value):
                    return value
    return None


def expanded(functions: Sequence[ca.Function], parameter_count: int = 0) -> list[ca.Function]:
    """All the functions as SX, or all as they came if one cannot be expanded or would grow large.

    `parameter_count` of their inputs' entries are parameters, and the others variables.
    """
    if functions[0].is_a("SXFunction"):
        return list(functions)
    if not has_few_products(functions, parameter_count):
        return list(functions)
    try:
        return [function.expand() for function in functions]
    except RuntimeError:
        return list(functions)


def has_few_products(functions: Sequence[ca.Function], parameter_count: int) -> bool:
    """Whether these MX functions would stay small as SX. `parameter_count` is as for `expanded`."""
    variables = functions[0].nnz_in() - parameter_count
    limit = max(sizes.EXPANDED_PRODUCTS, sizes.EXPANDED_PRODUCTS_PER_VARIABLE * variables)
    return sum(map(_multiplications, functions)) <= limit


def _multiplications(function: ca.Function) -> float:
    """The scalar multiplications in an MX function's matrix products; infinite if it calls what SX cannot hold."""
    count = 0.0
    for k, operation in instructions(function):
        if operation == ca.OP_MTIMES:
            node = function.instruction_MX(k)
            count += node.dep(1).nnz() * node.dep(2).nnz() / max(1, node.dep(1).size2())
        elif operation == ca.OP_BILIN:
            count += function.instruction_MX(k).dep(0).nnz()
        elif operation == ca.OP_CALL:
            called = function.instruction_MX(k).which_function()
            if called.is_a("MXFunction"):
                count += _multiplications(called)
            elif not (called.is_a("SXFunction") or called.is_a("Map")):
                return math.inf
    return count
