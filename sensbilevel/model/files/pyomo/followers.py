"""Which blocks of a Pyomo model are followers, and whether all that the model holds can be converted."""

from collections.abc import Iterable, Sequence
from typing import Any

from sensbilevel.errors import ModelError
from sensbilevel.model.files.pyomo.components import (
    active_blocks,
    ancestors,
    described,
    is_of_kind,
    is_slice,
    lies_in,
    members,
    name_of,
)

# The kinds of component that are converted, or that state no condition by themselves.
_HARMLESS = {"Block", "Var", "Param", "Constraint", "Objective", "Expression", "Set", "SetOf", "RangeSet", "Suffix"}
_HARMLESS |= {"BuildAction", "BuildCheck", "BooleanVar", "Port", "Connector", "ExternalFunction", "ContinuousSet"}
_HARMLESS |= {"Complementarity"}
_DISCRETISE = "Discretise the model first, as with TransformationFactory('dae.collocation')."
_REMEDIES = {
    "SOSConstraint": "State it with binary variables; for a Piecewise, choose pw_repn='INC'.",
    "LogicalConstraint": "Apply TransformationFactory('core.logical_to_linear') first.",
    "Arc": "Apply TransformationFactory('network.expand_arcs') first.",
    **dict.fromkeys(("Disjunct", "Disjunction"), "Apply TransformationFactory('gdp.bigm') to its block first."),
    "DerivativeVar": _DISCRETISE,
    # Discretising a model leaves the Integral of an inner block as a trapezoid over the first points.
    "Integral": "Apply the discretisation to the block that declares it, as in apply_to(model.lower).",
}
_RESTATE = "State what it stands for with Var, Constraint and Block."


def is_submodel(block: Any) -> bool:
    """Whether a block is one of PAO's SubModels. They are known by the name of their class, since PAO is not needed."""
    return any(kind.__name__ == "SubModel" for kind in type(block.parent_component()).__mro__)


def follower_blocks(model: Any, follower: Any) -> list[Any]:
    """The followers' blocks: those given; or else the SubModels; or else the one block with complementarity."""
    blocks = active_blocks(model)[1:]
    submodels = [block for block in blocks if is_submodel(block)]
    conditions = [block for block in blocks if is_of_kind(block, "Complementarity")]
    for submodel in submodels:
        _check_not_nested(submodel, model)

    if follower is not None:
        followers = _given(model, follower)
    elif submodels:
        followers = submodels
    else:
        followers = _holding(conditions, model)

    keys = set(map(id, followers))
    for submodel in submodels:
        if id(submodel) not in keys and id(submodel.parent_component()) not in keys:
            raise ModelError(
                f"The SubModel {submodel.name!r} is a follower, but follower= does not name it. Add it there, or "
                "leave out follower= to take all SubModels."
            )
    for condition in conditions:
        if keys.isdisjoint(map(id, ancestors(condition))):
            raise ModelError(
                f"The Complementarity {condition.name!r} lies outside the follower, and the leader can have none. "
                "Put the conditions and their variables in a Block, and add that to follower=."
            )
    return followers


def _check_not_nested(submodel: Any, model: Any) -> None:
    outer = submodel.parent_block()
    while outer is not model and outer is not None:
        if is_submodel(outer):
            raise ModelError(
                f"The SubModel {submodel.name!r} lies inside the SubModel {outer.name!r}, which makes three levels: "
                f"{outer.name!r} would have to foresee its reply. Only two levels can be solved. If "
                f"{outer.name!r} need not foresee it, declare the two side by side."
            )
        outer = outer.parent_block()


def _holding(conditions: Sequence[Any], model: Any) -> list[Any]:
    """The one block that declares all these conditions."""
    parents = {id(condition.parent_block()): condition.parent_block() for condition in conditions}
    if len(parents) == 1 and id(model) not in parents:
        return list(parents.values())
    if conditions:
        raise ModelError(
            "Say which Complementarity conditions make up the follower: put them and their variables in one Block, "
            "at any depth, and give it as follower=."
        )
    raise ModelError(
        "The model has no active SubModel, so it does not say who the follower is. Put the follower's variables, "
        "constraints and objective in a Block, and give it as in from_pyomo(model, follower=model.lower)."
    )


def _given(model: Any, follower: Any) -> list[Any]:
    from pyomo.core.base.block import Block, BlockData

    is_list = isinstance(follower, Iterable) and not isinstance(follower, str) and not hasattr(follower, "ctype")
    blocks = list(follower) if is_list or is_slice(follower) else [follower]
    keys = [id(block) for block in blocks]
    for block in blocks or [follower]:
        if not isinstance(block, Block | BlockData):
            raise ModelError(
                f"follower must be a Block, such as model.lower, or a list of them, not {described(block)}."
            )
        if block is model or not lies_in(block, model):
            raise ModelError(f"The follower {block.name!r} is not a block inside this model.")
        if not all(one.active for one in ancestors(block)):
            raise ModelError(f"The follower {block.name!r} is deactivated, or lies in a block that is. Activate it.")
        if sum(keys.count(id(one)) for one in ancestors(block)) > 1:
            raise ModelError(f"The follower {block.name!r} is listed twice, or lies inside another follower.")
    return blocks


def check_components(model: Any) -> None:
    """Refuse, by its name, an active component that cannot be converted."""
    import pyomo.core as pyo

    for block in active_blocks(model):
        for component in block.component_objects(active=True, descend_into=False):
            kind = component.ctype.__name__
            name = name_of(component, model)
            if kind == "ContinuousSet" and "scheme" not in component.get_discretization_info():
                raise ModelError(f"The ContinuousSet {name!r} is not discretised. {_DISCRETISE}")
            if kind == "Suffix" and component.local_name == "sosno" and len(component):
                raise ModelError(f"The Suffix {name!r} declares special ordered sets. {_REMEDIES['SOSConstraint']}")
            if kind in _HARMLESS or (isinstance(component, pyo.Block) and is_submodel(component)):
                continue
            if any(getattr(one, "active", True) for one in members(component)):
                raise ModelError(f"The {kind} {name!r} cannot be converted. {_REMEDIES.get(kind, _RESTATE)}")
