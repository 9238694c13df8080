"""Where a library uses an expression without handing the operation over, its caller's frame shows the other operand.

Nothing here changes a library. If a later version of one calls from elsewhere, its products end in a refusal, and
CasADi's functions go by position unseen, as they do for its own symbols.
"""

from types import FrameType
from typing import Any

from sensbilevel.model.alignment import axes_of, label_keys
from sensbilevel.model.arrays.axis import BY_POSITION, LabelSource
from sensbilevel.model.arrays.index import is_pandas
from sensbilevel.model.arrays.operands import Labelled

# CasADi's functions that pair the entries of their arguments by position.
PAIRING_FUNCTIONS = frozenset(
    {
        "dot",
        "mtimes",
        "bilin",
        "fmin",
        "fmax",
        "if_else",
        "plus",
        "minus",
        "times",
        "rdivide",
        "power",
        "le",
        "ge",
        "eq",
    }
)


def is_scipy_sparse(frame: FrameType) -> bool:
    """Whether a sparse matrix is finding out if it knows the other operand."""
    return _module(frame).startswith("scipy.sparse.")


def pandas_factor(expression: Labelled, frame: FrameType) -> Any:
    """The Series or DataFrame on the left of @, if the frame is that of its product with this expression, or None."""
    is_product = frame.f_code.co_name == "dot" and _module(frame).startswith("pandas.")
    if is_product and frame.f_locals.get("other") is expression:
        return frame.f_locals.get("self")
    return None


def record_misuse(expression: Labelled, frame: FrameType) -> None:
    """Make a note for the model if a function of CasADi is pairing this expression with data in another order.

    CasADi clears any error that is raised while it reads an argument, so the refusal has to wait.
    """
    function = frame.f_code.co_name
    if function not in PAIRING_FUNCTIONS or _module(frame) != "casadi.casadi":
        return
    axes = [axis for axis in expression._axes or () if axis is not None and axis.source not in BY_POSITION]
    for argument in frame.f_locals.get("args", ()):
        labels = _data_labels(argument)
        keys = label_keys(labels)
        if argument is expression or any(axis.keys == keys for axis in axes):
            continue
        for axis in axes:
            if len(axis.keys) == len(keys) and not set(keys).isdisjoint(axis.keys):
                place = next(place for place, key in enumerate(keys) if key != axis.keys[place])
                axis.misuses[:] = [
                    f"casadi.{function} was given data whose labels are not in the order of the names, and CasADi's "
                    f"functions go by position: its {labels[place]!r} would be used for {axis.names[place]!r}. Use "
                    "an operator such as @ or *, which matches labels, or put the data in order with series[names]."
                ]


def _data_labels(argument: Any) -> Any:
    """The labels of a Series, or of a vector that was made of one."""
    if is_pandas(argument, "Series"):
        return axes_of(argument)[0]
    if isinstance(argument, Labelled) and argument._axes is not None:
        rows, columns = argument._axes
        if rows is not None and rows.source is LabelSource.DATA and argument._plain.is_column() and columns is None:
            return rows.names
    return ()


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))
