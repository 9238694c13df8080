"""What a semismooth Newton run reports: its history, its order of convergence and the regularity of its end."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise, takewhile
from typing import Any

from sensbilevel.methods.base import Outcome
from sensbilevel.methods.newton.regularity import RootRegularity, cd_regularity
from sensbilevel.methods.newton.semismooth import NewtonRun
from sensbilevel.methods.newton.system import System
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime.threads import exclusive
from sensbilevel.status import Status

CLOSE = 0.05  # Below this relative distance, the papers count two vectors as equal.
LEAST_RESIDUAL = 1e-16  # This stands for a residual of zero, which has no logarithm.


def nearly_equal(a: Array, b: Array) -> bool:
    """Apply the papers' test, |a - b| / max(1, |a| + |b|) < 0.05."""
    difference = a - b
    return math.sqrt(difference @ difference) / max(1.0, math.sqrt(a @ a) + math.sqrt(b @ b)) < CLOSE


def convergence_order(residuals: Sequence[float]) -> float | None:
    """Return Fischer, Zemkoho and Zhou's experimental order: the larger of the last two log r(k+1) / log r(k).

    Only residuals below 1 have a meaningful ratio. Without two of those in a row, the order is None.
    """
    ratios = [
        math.log(after or LEAST_RESIDUAL) / math.log(before)
        for before, after in pairwise(residuals[-3:])
        if 0 < before < 1 and after < 1
    ]
    return max(ratios, default=None)


class Details(Mapping[str, Any]):
    """A run's reports. They cost factorisations and most are never read, so they are worked out on first use."""

    def __init__(self, system: System, penalty: float, run: NewtonRun) -> None:
        self._system = system
        self._penalty = penalty
        self._run = run

    @cached_property
    def _entries(self) -> dict[str, Any]:
        system = self._system
        run = self._run
        point = run.point * system.to_user
        last = run.iterates[-1]

        is_root = run.status == Status.CONVERGED
        order = None
        regularity = RootRegularity()
        if is_root:
            at_last_penalty = list(takewhile(lambda iterate: iterate.penalty == last.penalty, reversed(run.iterates)))
            order = convergence_order([iterate.residual for iterate in reversed(at_last_penalty)])
            with exclusive():
                regularity = cd_regularity(system, run.point, self._penalty)
        full_last_step = None
        if len(run.iterates) > 1:
            full_last_step = last.move == "newton" and last.step == 1

        return {
            "penalty": self._penalty,
            "unscaled_penalty": self._penalty * system.units.F / system.units.f,
            "root": is_root,
            "residual": run.iterates[run.best].residual,
            "order": order,
            "full_last_step": full_last_step,
            "restarts": sum(iterate.move == "restart" for iterate in run.iterates),
            "y_equals_z": nearly_equal(point[system.y], point[system.z]),
            "v_equals_w": nearly_equal(point[system.v], point[system.w]),
            **regularity._asdict(),
            "z": point[system.z].tolist(),
            "u": point[system.u].tolist(),
            "v": point[system.v].tolist(),
            "w": point[system.w].tolist(),
        }

    def __getitem__(self, key: str) -> Any:
        return self._entries[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a plain dictionary, which leaves the system behind."""
        return dict, (self._entries,)


def outcome(system: System, penalty: float, run: NewtonRun) -> Outcome:
    """Return the run at this lambda as a method's outcome, in the user's units."""
    point = run.point * system.to_user
    sign = system.problem.leader_sign
    history = [
        {"iteration": k, "objective": sign * F, "residual": residual, "step": step, "move": move, "penalty": level}
        for k, (residual, F, step, move, level) in enumerate(run.iterates)
    ]
    where = f"|Phi| = {run.iterates[run.best].residual:.1e} at lambda = {penalty:g}"
    message = f"No root was found ({where}): {run.reason}." if run.reason else f"Found a root: {where}."
    return Outcome(
        x=point[system.x],
        y=point[system.y],
        status=run.status,
        message=message,
        iterations=len(history) - 1,
        evaluations=run.evaluations,
        history=history,
        details=Details(system, penalty, run),
    )
