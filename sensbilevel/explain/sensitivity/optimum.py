"""The derivatives of an optimum: over all its critical pieces, and beside the other optima that are as good."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sensbilevel.errors import OptionError
from sensbilevel.explain.sensitivity.conditions.draft import GAINS, NotStationary
from sensbilevel.explain.sensitivity.conditions.writer import Writer
from sensbilevel.explain.sensitivity.critical import Undecided, critical_pieces
from sensbilevel.explain.sensitivity.derivatives import TIE, Derivatives, on_piece
from sensbilevel.explain.sensitivity.linearised import Linearised
from sensbilevel.explain.sensitivity.piece import Piece, Refined, letting_go, refine
from sensbilevel.explain.sensitivity.rivals import MOST_RIVALS, integer_rival, tied_minima
from sensbilevel.model.compiled.template import Template
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.results.result import Result

# The active set is taken at the first of these that makes the point stationary. They suit a polished point, the end of
# a method's own run, and a pessimist's point just short of its limit.
TOLERANCES = (1e-7, 1e-5, 1e-4)
SAME_VALUE = 1e-8  # Two polished optima whose objectives agree to this share of its unit are equally good.
SAME_SLOPE = 1e-5  # Two derivatives that agree to this share are one.
NO_SLOPE = 1e-8  # A change by this share of a quantity, when a parameter changes by its own size, is none.
OTHER_OPTIMA = 4  # So many equally good optima are differentiated too.
RIVALS_ENTRIES = 5000  # The copies of the follower for its tied replies may have so many variables together.

TIED_REPLIES = "The follower has other optimal replies, and a jump to one of them would go unreported."
DEGENERATE = "The optimum is so degenerate that not every way to leave it was tried, so a kink may go unreported."
INEXACT = (
    "The result is only near an optimum, at which a few other constraints bind. These are the derivatives with the "
    "result's own, so they are approximate, and a kink may go unreported."
)


def differentiate(problem: Problem, template: Template, result: Result, wanted: Array) -> Derivatives:
    """Return the derivatives in these entries of the parameters.

    Raises:
        OptionError: The point is not stationary.
    """
    optima = _Optima(problem, template, wanted, result.pessimistic)
    rivals = tied_minima(problem, result)
    try:
        found = optima.at(result, rivals)
    except NotStationary as error:
        raise OptionError(
            f"The result does not meet the optimality conditions that sensitivity differentiates: {error}. "
            f"{_remedy(problem, result)}"
        ) from None

    if found.reservation:
        return found
    margin = SAME_VALUE * found.unit + CANCELLED * abs(found.value)
    others = [(other, tied_minima(problem, other)) for other in _equally_good(result, margin)[:OTHER_OPTIMA]]
    for place, rival in enumerate(rivals[:OTHER_OPTIMA]):
        others.append((replace(result, y=rival), [*rivals[:place], result.y, *rivals[place + 1 :]]))
    for other, own_rivals in others:
        try:
            there = optima.at(other, own_rivals)
        except (NotStationary, OptionError):  # Such is a tied reply that is worse for the leader, or breaks its rows.
            continue
        if abs(there.value - found.value) <= margin:
            found.kinks = optima.differing(found, there, np.array([0]), np.array([found.unit])) | found.kinks
    return found


def _equally_good(result: Result, margin: float) -> list[Result]:
    """Return the solve's other local optima whose objective is within the margin of the result's."""
    return [
        other
        for other in result.local_optima
        if abs(other.objective - result.objective) <= margin
        and not (np.array_equal(other.x, result.x) and np.array_equal(other.y, result.y))
    ]


def _remedy(problem: Problem, result: Result) -> str:
    if not result.polish:
        return "Solve it with polish=True."
    if problem._robust:
        return (
            "The design may be held by a worst case that the result does not list, or that lies where its recourse "
            "changes integers. Use sweep to see how it moves."
        )
    if result.pessimistic:
        return "A pessimist's optimum may be held by a reply other than the result's. Use sweep to see how it moves."
    if problem.y_integer.any():
        return "It may lie just short of a jump of the follower's integers. Use sweep to see how it moves."
    return "The solve may have stopped short: solve again with x0=result. Or use sweep to see how the optimum moves."


class _Optima:
    """Differentiates the optima of one problem."""

    def __init__(self, problem: Problem, template: Template, wanted: Array, is_pessimistic: bool) -> None:
        assert problem._member is not None
        self._problem = problem
        self._writer = Writer(problem, template)
        self._wanted = wanted
        self._is_pessimistic = is_pessimistic
        self._parameter_sizes = np.maximum(np.abs(problem._member.parameters[wanted]), 1)

    def at(self, result: Result, rivals: Sequence[Array]) -> Derivatives:
        """Return the derivatives of this optimum, beside these other replies of the follower if that can be done."""
        if not rivals:
            return self._at_first_tolerance(result, [])
        if len(rivals) * len(result.y) <= RIVALS_ENTRIES:
            with suppress(NotStationary):
                return self._at_first_tolerance(result, list(rivals))
        found = self._at_first_tolerance(result, [])
        found.reservation = found.reservation or TIED_REPLIES
        return found

    def _at_first_tolerance(self, result: Result, rivals: list[Array]) -> Derivatives:
        """Take the first active set that makes the point stationary. An integer follower's rivals are found on the way.

        Failing that, a point that verification found stationary is differentiated with all that binds held.
        """
        failures = []
        nearest = None
        for tolerance in TOLERANCES:
            while True:
                try:
                    program = Linearised(self._writer.conditions(result, rivals, tolerance))
                    refined = refine(program)
                    nearest = nearest or refined
                    if refined.has_crossed:
                        raise NotStationary(GAINS)
                    return self._over_pieces(refined)
                except Undecided:
                    if result.certificate.stationarity == "none" and result.certificate.stationarity_applies:
                        raise NotStationary("it is too degenerate to tell whether the leader could gain") from None
                    return self._with_all_held(refined, DEGENERATE)
                except NotStationary as failure:
                    failures.append(failure)
                    rival = self._new_rival(result, rivals, failure.descent)
                if rival is None:
                    break
                rivals.append(rival)
        if nearest is not None and nearest.was_inexact and result.certificate.stationarity != "none":
            return self._with_all_held(nearest, INEXACT)
        raise failures[0]

    def differing(self, first: Derivatives, second: Derivatives, rows: Array, sizes: Array) -> dict[int, str]:
        """Return as kinks the columns in which two sets of derivatives differ in these rows, which have these sizes."""
        error = first.error + second.error
        ours = first.matrix[rows]
        theirs = second.matrix[rows]
        allowed = max(SAME_SLOPE, error) * (np.abs(ours) + np.abs(theirs))
        allowed += max(NO_SLOPE, error) * np.outer(sizes, 1 / self._parameter_sizes)
        return dict.fromkeys(np.flatnonzero((np.abs(ours - theirs) > allowed).any(axis=0)).tolist(), TIE)

    def _new_rival(self, result: Result, rivals: Sequence[Array], descent: Array | None) -> Array | None:
        """Return a tied reply with other integers that blocks this descent, unless it is among the rivals already."""
        if descent is None or not self._problem.y_integer.any() or len(rivals) >= MOST_RIVALS:
            return None
        rival = integer_rival(self._problem, result, descent)
        return None if rival is None or any(np.allclose(rival, known) for known in rivals) else rival

    def _with_all_held(self, point: Refined, reservation: str) -> Derivatives:
        """Differentiate as if no row could let go, which may miss a kink."""
        found = on_piece(Piece(point.program, point.balance), self._wanted, self._problem.n + self._problem.m)
        found.reservation = reservation
        return found

    def _over_pieces(self, point: Refined) -> Derivatives:
        """A derivative exists if it does so on every critical piece, and is the same on all."""
        program = point.program
        count = self._problem.n + self._problem.m
        sizes = np.append(program.objective_unit, program.draft.lengths[:count])
        masks = critical_pieces(program, point.balance, self._is_pessimistic)
        pieces = (on_piece(letting_go(program, point.balance, rows), self._wanted, count) for rows in masks)
        found = next(pieces)
        for other in pieces:
            found.is_unique &= other.is_unique
            unique = found.is_unique
            found.kinks = self.differing(found, other, unique, sizes[unique]) | other.kinks | found.kinks
        return found
