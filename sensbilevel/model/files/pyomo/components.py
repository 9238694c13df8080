"""Finding and naming the parts of a Pyomo model, alike for reading it and for writing to it."""

import math
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

from sensbilevel.errors import ModelError

ROUNDING = 1e-8  # relative above 1: by this much a fixed value may miss a bound, a constant row, or a result

UNNAMED = "unnamed"


def check_model(model: Any, caller: str) -> None:
    try:
        from pyomo.core.base.block import BlockData
    except ImportError:
        raise ModelError(f"{caller} needs Pyomo 6.8 or newer. Install it: pip install 'sensbilevel[pyomo]'.") from None
    if not isinstance(model, BlockData):
        raise ModelError(f"{caller} takes a ConcreteModel of pyomo.environ first, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError("The Pyomo model is abstract. Give the instance that model.create_instance(data) returns.")


def members(component: Any) -> Sequence[Any]:
    return list(component.values()) if component.is_indexed() else [component]


def ancestors(component: Any) -> Iterator[Any]:
    """The component, and every block and indexed component that it lies in."""
    while component is not None:
        yield component
        if (whole := component.parent_component()) is not component:
            yield whole
        component = component.parent_block()


def title_of(model: Any) -> str:
    return UNNAMED if model.local_name == "unknown" else model.local_name


def name_of(component: Any, model: Any) -> str:
    """As seen from `model`, which may itself be a block of a larger one."""
    return component.name if model.parent_block() is None else component.name.removeprefix(f"{model.name}.")


def components(block: Any, kind: str, *, active: bool) -> Iterator[Any]:
    """Those of one kind in the active blocks, or in all. A Reference only gives other names to some."""
    import pyomo.core as pyo

    for part in block.component_objects(descend_into=False):
        if part.is_reference():
            continue
        if part.ctype.__name__ == kind and len(part):
            yield part
        elif isinstance(part, pyo.Block):  # or a transformed Disjunct, whose variables the new constraints use
            for inner in part.values():
                if inner.active or not active:
                    yield from components(inner, kind, active=active)


def active_blocks(model: Any) -> list[Any]:
    """The model and its active blocks, each once and outer ones first. Pyomo's own walks pass over a SubModel."""
    import pyomo.core as pyo

    found = {}
    waiting = [model]
    while waiting:
        block = waiting.pop()
        if id(block) in found:  # A Reference has led to it again.
            continue
        found[id(block)] = block
        parts = [part for part in block.component_objects(descend_into=False) if isinstance(part, pyo.Block)]
        waiting += reversed([inner for part in parts for inner in part.values() if inner.active])
    return list(found.values())


def active_members(model: Any, kind: Any) -> list[Any]:
    """The active constraints, objectives or conditions, in blocks of any type, and each once."""
    found = {}
    for block in active_blocks(model):
        for one in block.component_data_objects(kind, active=True, descend_into=False):
            found[id(one)] = one
    return list(found.values())


def lies_in(component: Any, block: Any) -> bool:
    """Whether the component is the block, or lies in it at any depth."""
    return any(one is block for one in ancestors(component))


def is_of_kind(component: Any, kind: str) -> bool:
    """Whether this is a component of that type, or an entry of one."""
    return getattr(getattr(component, "ctype", None), "__name__", None) == kind


def listed_variables(listed: Any, model: Any, what: str) -> list[Any]:
    """The entries in a Var, an entry or a slice of one, or in a list of those. `what` names the list in a message."""
    if is_of_kind(listed, "Var") and not is_slice(listed):
        entries = list(members(listed))
        for one in entries:
            if not lies_in(one, model):
                raise ModelError(f"{what} holds {one.name!r}, which is not part of this model. Give its own variable.")
        return entries
    is_list = is_slice(listed) or (isinstance(listed, Iterable) and not hasattr(listed, "ctype"))
    if not is_list or isinstance(listed, str | Mapping):
        raise ModelError(f"{what} must hold Pyomo variables, as in [model.x, model.y[1]], not {described(listed)}.")
    return [one for item in listed for one in listed_variables(item, model, what)]


def is_slice(value: Any) -> bool:
    """Whether this is a slice such as `model.x[:]`, which pretends to have every attribute."""
    from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

    return isinstance(value, IndexedComponent_slice)


def described(value: Any) -> str:
    """A faulty argument, for a message."""
    if hasattr(value, "ctype") and not is_slice(value):
        return f"the {value.ctype.__name__} {value.name!r}"
    return reprlib.repr(value)


def index_labels(whole: Any, entries: Iterable[Any], model: Any) -> list[str]:
    """What stands between the brackets in the names of these entries of an indexed component."""
    start = len(name_of(whole, model)) + 1
    return [name_of(one, model)[start:-1] for one in entries]


def entries_of(component: Any, model: Any) -> dict[str, Any]:
    return {name_of(one, model): one for one in component.values()}


def is_finite(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def numbers_of(parameter: Any) -> list[Any]:
    """The entries of a mutable Param that can be a problem's parameters."""
    return [one for one in parameter.values() if is_finite(one(exception=False))]


def exceeds(value: float, limit: float, size: float) -> bool:
    return value - limit > ROUNDING * max(1.0, abs(size))
