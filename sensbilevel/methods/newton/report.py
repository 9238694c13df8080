"""What a semismooth Newton run reports: its history, its order of convergence and the regularity of its end."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise, takewhile, zip_longest
from typing import Any

from sensbilevel.methods.base import Outcome
from sensbilevel.methods.newton.regularity import CONDITIONS, cd_regularity
from sensbilevel.methods.newton.semismooth import Run
from sensbilevel.methods.newton.system import System
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime.threads import exclusive
from sensbilevel.status import Status

CLOSE = 0.05  # the papers' relative distance below which two vectors count as equal
EXACT = 1e-16  # stands for a residual of zero, which has no logarithm


def distance(a: Array, b: Array) -> float:
    """The papers' relative distance, |a - b| / max(1, |a| + |b|)."""
    gap = a - b
    return math.sqrt(gap @ gap) / max(1.0, math.sqrt(a @ a) + math.sqrt(b @ b))


def convergence_order(residuals: Sequence[float]) -> float | None:
    """Fischer, Zemkoho and Zhou's experimental order: the larger of the last two log r(k+1) / log r(k).

    Only residuals below 1 have a meaningful ratio. A step that lands exactly on a root counts as reaching `EXACT`.
    """
    last = residuals[-3:]
    ratios = [math.log(b or EXACT) / math.log(a) for a, b in pairwise(last) if 0 < a < 1 and b < 1]
    return max(ratios, default=None)


class Details(Mapping[str, Any]):
    """A run's reports, worked out when first read: most runs lose the ranking, and regularity needs factorisations."""

    def __init__(self, system: System, penalty: float, run: Run) -> None:
        self._system, self._penalty, self._run = system, penalty, run

    @cached_property
    def _entries(self) -> dict[str, Any]:
        system, run, iterates = self._system, self._run, self._run.iterates
        root, last = run.status == Status.CONVERGED, iterates[-1]
        tail = list(takewhile(lambda iterate: iterate.penalty == last.penalty, reversed(iterates)))[::-1]
        y, z, u, v, w = ((run.point * system.to_user)[getattr(system, name)] for name in "yzuvw")
        with exclusive():
            return {
                "penalty": self._penalty,
                "unscaled_penalty": self._penalty * system.units.F / system.units.f,
                "root": root,
                "residual": iterates[run.best].residual,
                "order": convergence_order([iterate.residual for iterate in tail]) if root else None,
                "full_last_step": last.move == "newton" and last.step == 1 if len(iterates) > 1 else None,
                "restarts": sum(iterate.move == "restart" for iterate in iterates),
                "y_equals_z": distance(y, z) < CLOSE,
                "v_equals_w": distance(v, w) < CLOSE,
                **dict(zip_longest(CONDITIONS, cd_regularity(system, run.point, self._penalty) if root else ())),
                **{name: values.tolist() for name, values in zip("zuvw", (z, u, v, w))},
            }

    def __getitem__(self, key: str) -> Any:
        return self._entries[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._entries,)


def outcome(system: System, penalty: float, run: Run) -> Outcome:
    point, sign = run.point * system.to_user, system.problem.leader_sign
    history = [
        {"iteration": k, "objective": sign * F, "residual": residual, "step": step, "move": move, "penalty": level}
        for k, (residual, F, step, move, level) in enumerate(run.iterates)
    ]
    where = f"|Phi| = {run.iterates[run.best].residual:.1e} at lambda = {penalty:g}"
    message = f"No root was found ({where}): {run.reason}." if run.reason else f"Found a root: {where}."
    details = Details(system, penalty, run)
    return Outcome(
        point[system.x], point[system.y], run.status, message, len(history) - 1, run.evaluations, history, details
    )
