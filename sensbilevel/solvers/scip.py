"""SCIP, silent and obedient to Ctrl-C and the time limit."""

import math
from typing import Any, Literal, NamedTuple

from sensbilevel.runtime import clock

Ending = Literal["optimal", "infeasible", "unbounded", "limit", "failed"]

# "inforunbd" and "unknown" prove nothing, so they count as "failed".
ENDINGS: dict[str, Ending] = {
    "optimal": "optimal",
    "gaplimit": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
}
ENDINGS |= dict.fromkeys(
    ("timelimit", "nodelimit", "totalnodelimit", "stallnodelimit", "sollimit", "memlimit"), "limit"
)
LONGEST_RUN = 1e9  # seconds; SCIP takes no infinity


class ScipRun(NamedTuple):
    """`bound` is the lower bound on the objective that the run has shown."""

    ending: Ending
    bound: float
    nodes: int
    iterations: int


def new_model() -> Any:
    from pyscipopt import Model

    model = Model()
    model.hideOutput()
    return model


def optimise(model: Any) -> ScipRun:
    """Minimise. At the deadline the run ends with "limit", so that the caller can keep what it found."""
    clock.check()
    model.setParam("limits/time", min(model.getSolvingTime() + clock.remaining(), LONGEST_RUN))
    model.optimize()
    if (status := model.getStatus()) == "userinterrupt":  # SCIP has swallowed the Ctrl-C
        raise KeyboardInterrupt
    ending, bound = ENDINGS.get(status, "failed"), model.getDualbound()
    if ending in ("failed", "unbounded") or model.isInfinity(abs(bound)):
        bound = math.inf if ending not in ("failed", "unbounded") and bound > 0 else -math.inf
    return ScipRun(ending, bound, model.getNTotalNodes(), model.getNLPIterations() if model.getNTotalNodes() else 0)
