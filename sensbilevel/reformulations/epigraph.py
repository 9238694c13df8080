"""The problem with auxiliary variables and rows in place of its follower's convex abs, min and max."""

import numpy as np

from sensbilevel.certify.certificate import Certificate
from sensbilevel.lower.epigraph import EpigraphForm, epigraph_form
from sensbilevel.model.compiled.levels import Levels
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.reformulations.base import Reformulation
from sensbilevel.reformulations.same_variables import Unchanged
from sensbilevel.symbolic.kinks.nodes import ALL_KINKS
from sensbilevel.symbolic.tape import operations


class InEpigraphForm(Reformulation):
    """It has the same x, and the same optimal replies but for the auxiliaries, which the leader does not see."""

    relation = "equivalent"

    def __init__(self, original: Problem, form: EpigraphForm) -> None:
        super().__init__(original)
        self._form = form

    def apply(self) -> Problem:
        return self._form.problem

    def lift(self, reformulated: Problem, x: Array, y: Array) -> tuple[Array, Array]:
        return x, np.nan_to_num(self._form.lift(x, y), posinf=0, neginf=0)

    def recover(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x, self._form.recover(y)

    def recover_certificate(self, certificate: Certificate) -> Certificate:
        return self._form.recover_certificate(certificate)


def without_kinks(problem: Problem) -> Reformulation:
    """Return the epigraph form of the problem or, where there is none, the problem as it is."""
    form = epigraph_form(problem) if problem._levels.once(_may_have_kinks) else None
    return Unchanged(problem) if form is None else InEpigraphForm(problem, form)


def _may_have_kinks(levels: Levels) -> bool:
    """Return whether the follower has any kink. This needs no set-up, which a solve begins only under its clock."""
    return bool(operations(levels.follower) & ALL_KINKS)
