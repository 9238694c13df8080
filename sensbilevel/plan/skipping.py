"""The argument `skip`, which leaves stages out by name."""

import reprlib
from collections.abc import Iterable
from typing import Any

from sensbilevel.errors import OptionError, suggestion
from sensbilevel.loop.plans import Plan

STAGE_NAMES = (
    "given start",
    "exchange",
    "method",
    "polish",
    "first reply",
    "survey",
    "penalty path",
    "exact search",
    "neighbourhood search",
    "restart",
    "overshoot",
    "perturbation",
    "high point",
    "neighbouring pieces",
    "KKT relaxation",
    "horizon",
    "new units",
    "seen",
    "high-point relaxation",
    "local search",
    "enumeration",
    "restricted MILP",
    "integer search",
    "samples",
    "compass",
    "limit",
    "copies",
    "optimistic solve",
    "witness",
    "tilt",
    "case generation",
    "linear program",
    "local solves",
    "confirmation",
    "proof",
)
"""Those of all plans. One list of names may so serve many problems, and reach the stages of nested solves."""

_VERIFICATION = ("verification", "verify")


def as_stage_names(skip: Any) -> frozenset[str]:
    """Return the names that `skip` gives: none, one, or several."""
    if skip is None:
        return frozenset()
    names = list(skip) if isinstance(skip, Iterable) and not isinstance(skip, str) else [skip]
    if not all(isinstance(name, str) for name in names):
        raise OptionError(f"skip must list names of stages, as in ['polish'], not {reprlib.repr(skip)}.")
    if any(name.lower() in _VERIFICATION for name in names):
        raise OptionError("Verification cannot be skipped, since no result may be called a success without it.")
    return frozenset(names)


def check_skipped(plan: Plan) -> None:
    """Raise OptionError if the settings leave out a stage that neither this plan nor any other has."""
    if not plan.settings.skip:
        return
    planned = [name for step in plan.steps for name in (step.stage.name, *step.stage.parts)]
    known = list(dict.fromkeys([*planned, *STAGE_NAMES]))
    for name in sorted(plan.settings.skip):
        if name not in known:
            hint = suggestion(name, known) or f"This solve has: {', '.join(dict.fromkeys(planned))}."
            raise OptionError(f"skip names {name!r}, but there is no such stage. {hint}")
