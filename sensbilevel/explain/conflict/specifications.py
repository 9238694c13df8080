"""A problem's specifications: whatever the leader has asked for and could give up."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import statement_of
from sensbilevel.certify.units import finite
from sensbilevel.explain.point import used_prices
from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.model.problem import Problem
from sensbilevel.model.several.forms import as_solved
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.results.result import Result
from sensbilevel.runtime.threads import numerics

Kind = Literal["inequality", "equality", "requirement", "lower bound", "upper bound"]


class Specification(NamedTuple):
    """One row of G or H, one requirement of a `for_all`, or one bound on an entry of x.

    Attributes:
        place: The number of the row, or of the entry.
        owner: For a requirement, the number of its `for_all`.
    """

    kind: Kind
    place: int
    owner: int = 0

    @property
    def is_a_bound(self) -> bool:
        """Whether it is a bound, and not a row."""
        return self.kind in ("lower bound", "upper bound")


class Violation(NamedTuple):
    """How far a point is from meeting a specification. It is negative where there is room.

    Attributes:
        amount: In the specification's own units.
        share: Of the size that the specification has at that point, so that different ones can be compared.
    """

    amount: float
    share: float


def specifications(problem: Problem) -> list[Specification]:
    """List the leader's rows, the requirements, and the leader's finite bounds.

    The 0 and the 1 of a binary variable are no bounds: they are its meaning, as it is an integer's to be whole.
    """
    found = [Specification("inequality", row) for row in range(len(problem.labels.G))]
    found += [Specification("equality", row) for row in range(len(problem.labels.H))]
    for owner, constraint in enumerate(problem._robust):
        found += [Specification("requirement", row, owner) for row in range(constraint.requirements.size)]
    lower, upper = problem.x_bounds
    least, most = domain(problem)
    for entry in range(problem.n):
        if lower[entry] > least[entry]:
            found.append(Specification("lower bound", entry))
        if upper[entry] < most[entry]:
            found.append(Specification("upper bound", entry))
    return found


def domain(problem: Problem) -> tuple[Array, Array]:
    """Return the range that is left to x when all its bounds are given up."""
    lower, upper = problem.x_bounds
    is_binary = problem.x_integer & (lower == 0) & (upper == 1)
    return np.where(is_binary, 0.0, -np.inf), np.where(is_binary, 1.0, np.inf)


def places(chosen: Iterable[Specification], kind: Kind) -> list[int]:
    """Return the places of the specifications of one kind, in the order of the model."""
    return sorted(one.place for one in chosen if one.kind == kind)


def name_of(problem: Problem, specification: Specification) -> str:
    """Return the name that `result.binding` would give it. Where there are several `for_all`, a requirement
    that has a namesake gets the name of its own in front."""
    labels = problem.labels
    if specification.kind == "requirement":
        owner = problem._robust[specification.owner]
        name = owner.requirements.names[specification.place]
        is_shared = any(name in other.requirements.names for other in problem._robust if other is not owner)
        return f"{owner.name}.{name}" if is_shared else name
    if specification.is_a_bound:
        return f"{specification.kind} on {labels.x[specification.place]}"
    names = labels.G if specification.kind == "inequality" else labels.H
    return names[specification.place]


def violations(problem: Problem, result: Result, chosen: Iterable[Specification]) -> dict[Specification, Violation]:
    """Measure specifications at the point of a result, which may be that of a problem with fewer of them.

    A row that is undefined there counts as violated by its own size. A requirement would take a search to measure, so
    it counts as just met, and its amount is only the size of its sides in one case.
    """
    prices = used_prices(problem, result)
    solved = as_solved(problem)
    x = np.nan_to_num(result.x[: problem.n])
    y = np.nan_to_num(result.y) if problem.m else solved.y0
    point = np.concatenate([x, np.nan_to_num(prices), y])
    with numerics():
        site = Site(statement_of(solved), point, TOLERANCE)
        units = site.units
        rows = site.at.values[len(point) :]
    lower, upper = problem.x_bounds
    inequalities = len(problem.labels.G)
    measured = {
        "inequality": (rows, units.G),
        "equality": (np.abs(rows[inequalities:]), units.H),
        "lower bound": (lower - x, units.x),
        "upper bound": (x - upper, units.x),
    }
    sides = [_sizes_of_sides(constraint, x, y) for constraint in problem._robust]
    found = {}
    for specification in chosen:
        if specification.kind == "requirement":
            found[specification] = Violation(float(sides[specification.owner][specification.place]), 0.0)
            continue
        amounts, sizes = measured[specification.kind]
        amount = float(amounts[specification.place])
        size = float(sizes[specification.place])
        if not np.isfinite(amount):
            amount = size
        found[specification] = Violation(amount, amount / size)
    return found


def _sizes_of_sides(constraint: RobustConstraint, x: Array, y: Array) -> Array:
    """Add up the sizes of each requirement's two sides, at the start of the case and of the recourse."""
    _, rows, right_sides = constraint.function(
        constraint.design(x, y), constraint.case.start, constraint.recourse.start
    )
    return finite((rows + right_sides).full().ravel()) + finite(right_sides.full().ravel())
