"""`conflict`: the public function, and its table."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from sensbilevel.driver.arguments import check_settings, check_switch
from sensbilevel.errors import OptionError
from sensbilevel.explain.conflict.loosening import UNKNOWN, Loosening, least_loosening
from sensbilevel.explain.conflict.reduction import Reduction
from sensbilevel.explain.conflict.reformulations import feasibility_problem
from sensbilevel.explain.conflict.specifications import Specification, name_of, specifications
from sensbilevel.explain.conflict.trials import OutOfTime, Trials, is_proved
from sensbilevel.model.files.loading import Source, load
from sensbilevel.results.result import Result
from sensbilevel.status import Status

if TYPE_CHECKING:
    import pandas as pd

FURTHER_STARTS = 3  # Each costs a whole search, and the points of least violation tend to lie together.

_UNDECIDED = "The time ran out before it was known whether the problem is feasible. Allow more time."
_FEASIBLE = "There is no conflict: a feasible point was found."
_PROVED = "Proved: these cannot hold together."
_SEARCHED = (
    "A search found no point at which these hold together, but there is no proof that none exists. "
    "Try more starts, or ask for a proof with prove=True, or --prove."
)
_NOT_PROVABLE = "A search found no point at which these hold together, but no proof could be found."
_MINIMAL = "Without any one of them, the others can."
_OUT_OF_TIME = "The time limit was reached."
_MAYBE_NOT_MINIMAL = "Some of them may not be needed."
_OTHER_CONFLICTS = (
    "Where relax_by is inf, loosening that one alone was not enough, as when there is a further conflict."
)
_LESS_MAY_DO = "Not every relax_by is proved to be the least."


def conflict(
    problem: Source,
    *,
    parameters: Mapping[str, Any] | None = None,
    pessimistic: bool = False,
    prove: bool = False,
    multistart: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
) -> "pd.DataFrame":
    """Find a minimal set of the leader's constraints and bounds that cannot hold together, and what each must give.

    The requirements of a `for_all` count among the constraints. The follower replies optimally throughout, and its own
    constraints are never given up. The leader's objective plays no part. Integers stay whole, and binaries 0 or 1.

    Args:
        problem: whatever `solve` takes.
        parameters, pessimistic, multistart, seed: as for `solve`.
        prove: lets each proof take as long as it needs. Otherwise it gets a fixed amount of work.
        time_limit: seconds for all solves together. After them the set may not be minimal, and `relax_by` may be NaN.

    Returns:
        A row for each member, under the name that `result.binding` would give it. `relax_by` is the least loosening
        of that row alone, in its own units, that makes the whole model feasible, or inf. An equality may give on either
        side. The table is empty if a feasible point is found. Its `attrs` say what is known:

        - "proved": whether the members are proved not to hold together. If not, a search has found no point.
        - "minimal": whether each way to leave one out has a verified point.
        - "relax_by_proved": for each name, whether a bound shows that no less will do.
        - "message": the same in words.
        - "solves": how many solves it took.

    Raises:
        ModelError: the problem is faulty.
        OptionError: an argument is faulty, the follower has no optimal reply at any x, or the time ran out before the
            first solve had ended.
    """
    check_settings(multistart=multistart, seed=seed, polish=True, time_limit=time_limit, workers=1, executor=None)
    check_switch("pessimistic", pessimistic)
    check_switch("prove", prove)
    loaded = load(problem, parameters)
    trials = Trials(
        loaded, pessimistic=pessimistic, prove=prove, time_limit=time_limit, multistart=multistart, seed=seed
    )
    everything = specifications(loaded)
    try:
        reduction = _reduced(trials, everything)
    except OutOfTime:
        raise OptionError(_UNDECIDED) from None
    if reduction is None:
        return _no_conflict(trials)

    chosen = set(reduction.members)
    members = [one for one in everything if one in chosen]
    loosenings = dict.fromkeys(members, UNKNOWN)
    proved = is_proved(reduction.result)
    trials.seeks_proofs = True
    has_finished = False
    with suppress(OutOfTime):
        for member in members:
            start = trials.point_that_meets(chosen - {member})
            if start is not None:
                loosenings[member] = least_loosening(trials, everything, member, start)
                # Once a short proof has failed for the conflict and for a loosening, the next would fail too.
                trials.seeks_proofs = prove or proved or loosenings[member].is_proved
        if not proved and _has_a_point_after_all(trials, everything, loosenings.values()):
            return _no_conflict(trials)
        has_finished = reduction.has_finished
    if not members:
        raise OptionError(_without_a_reply(reduction.result))

    found = list(loosenings.values())
    message = _message(reduction, found, prove, has_finished)
    names = [name_of(loaded, member) for member in members]
    return _table(trials, names, found, proved=proved, minimal=reduction.is_minimal, message=message)


def _reduced(trials: Trials, everything: Sequence[Specification]) -> Reduction | None:
    """Return a conflict, or None if the problem is feasible.

    A proof for the last and smallest set covers all sets before it, so searches do for those. If that proof finds a
    point instead, a search has gone wrong, and the reduction begins again with a proof in every solve.
    """
    whole = trials.solve(feasibility_problem(trials.problem, everything), enough=math.inf)
    if whole.certificate.feasible:
        return None
    reduction = Reduction(trials, everything, whole)
    with suppress(OutOfTime):
        reduction.run()
    checked = None if is_proved(reduction.result) else trials.try_a_proof(reduction.members)
    if checked is None:
        return reduction
    if checked.certificate.feasible:
        trials.seeks_proofs = True
        return _reduced(trials, everything)
    reduction.result = checked
    return reduction


def _has_a_point_after_all(
    trials: Trials, everything: Sequence[Specification], loosenings: Iterable[Loosening]
) -> bool:
    """Search the whole model again: from the points of least violation, and led by the leader's own objective."""
    trials.seeks_proofs = False
    whole = feasibility_problem(trials.problem, everything)
    zeros_first = sorted(loosenings, key=lambda one: one.amount > 0)
    starts = [one.result for one in zeros_first if one.result is not None][:FURTHER_STARTS]
    searches = [*((whole, start) for start in starts), (trials.problem, None)]
    return any(trials.solve(problem, math.inf, start).certificate.feasible for problem, start in searches)


def _without_a_reply(result: Result) -> str:
    """Explain that the conflict has no members. An empty table would say that there is none."""
    finding = "The follower has no optimal reply at any x"
    if not is_proved(result):
        finding = "A search found no x at which the follower has an optimal reply"
    remedy = "Check the follower's own constraints and bounds."
    if result.status == Status.UNBOUNDED:
        remedy = "Its objective is unbounded, so bound or constrain it."
    elif result.certificate.violated:
        remedy = f"{remedy} The nearest point violates {result.certificate.violated[0]}."
    return f"{finding}, even without the leader's constraints and bounds, so none of those is to blame. {remedy}"


def _message(reduction: Reduction, loosenings: Sequence[Loosening], prove: bool, has_finished: bool) -> str:
    sentences = [] if has_finished else [_OUT_OF_TIME]
    if is_proved(reduction.result):
        sentences.append(_PROVED)
    else:
        sentences.append(_NOT_PROVABLE if prove else _SEARCHED)
    sentences.append(_MINIMAL if reduction.is_minimal else _MAYBE_NOT_MINIMAL)
    if any(one.amount == math.inf for one in loosenings):
        sentences.append(_OTHER_CONFLICTS)
    if not all(one.is_proved or math.isnan(one.amount) for one in loosenings):
        sentences.append(_LESS_MAY_DO)
    return " ".join(sentences)


def _no_conflict(trials: Trials) -> "pd.DataFrame":
    return _table(trials, [], [], proved=False, minimal=True, message=_FEASIBLE)


def _table(trials: Trials, names: Sequence[str], loosenings: Sequence[Loosening], **attrs: Any) -> "pd.DataFrame":
    import pandas as pd

    from sensbilevel.explain.noted import NotedTable

    amounts = [one.amount for one in loosenings]
    table = NotedTable({"relax_by": amounts}, index=pd.Index(names, dtype=str), dtype=float)
    unproved = {name for name, one in zip(names, loosenings) if not one.is_proved}
    table.attrs.update(attrs, relax_by_proved={name: name not in unproved for name in names}, solves=trials.solves)
    return table
