"""Finding and naming the parts of a Pyomo model, alike for reading it and for writing to it."""

import math
from collections.abc import Iterator, Sequence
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


def entries_of(component: Any, model: Any) -> dict[str, Any]:
    return {name_of(one, model): one for one in component.values()}


def is_finite(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def numbers_of(parameter: Any) -> list[Any]:
    """The entries of a mutable Param that can be a problem's parameters."""
    return [one for one in parameter.values() if is_finite(one(exception=False))]


def exceeds(value: float, limit: float, size: float) -> bool:
    return value - limit > ROUNDING * max(1.0, abs(size))
