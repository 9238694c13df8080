"""The nested solve of a reformulation whose optima a stage then tries in the original problem."""

from dataclasses import replace

from sensbilevel.loop.plans import Planner, Subsolve
from sensbilevel.loop.points import Candidate
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import Array
from sensbilevel.reformulations.base import Reformulation

TRIED_OPTIMA = 4  # So many of each solve's best points are tried.


def subsolve(
    pool: Pool, reformulation: Reformulation, planner: Planner, start: tuple[Array, Array], share: float
) -> Subsolve:
    """Return the request to solve it with the pool's settings. A proof is asked only if its bound would count."""
    settings = replace(pool.settings, prove=pool.settings.prove and reformulation.relation != "restriction")
    return Subsolve(reformulation, planner, settings, start, share)


def optima_to_try(nested: Pool) -> list[Candidate]:
    """Return those of the solve's best points at which the follower has a reply."""
    return [optimum for optimum in nested.ranked[:TRIED_OPTIMA] if optimum.has_reply]
