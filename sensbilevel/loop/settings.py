"""What the caller asks of a solve."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from sensbilevel.loop.attitudes import OPTIMIST, Attitude
from sensbilevel.methods.base import Method

USUAL_GAP = 1e-4  # That of most global solvers.


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `solve`, checked and completed.

    Attributes:
        method, options: what runs from each start of a continuous problem.
        branch_and_cut: whether branch and cut leads the solve. The method then serves where the integers are fixed.
        method_is_optional: whether a proved point may end the starts, or spare them. It may unless the caller names a
            method or asks for it alone.
        polish: whether the end of each run is polished.
        searches: whether the searches follow the starts.
        attitude: which of the follower's optimal replies the leader counts on.
        timed: whether there is a time limit.
        skip: the names of the stages to leave out, in nested solves too.
    """

    method: Method
    options: Any
    branch_and_cut: bool = False
    method_is_optional: bool = False
    polish: bool = True
    searches: bool = True
    attitude: Attitude = OPTIMIST
    multistart: int = 1
    seed: int = 0
    prove: bool = False
    gap: float = USUAL_GAP
    timed: bool = False
    skip: frozenset[str] = frozenset()
    workers: int = 1
    executor: Executor | None = None
