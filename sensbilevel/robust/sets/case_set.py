"""The set of cases of one robust constraint, for any design."""

from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.robust.sets.description import Description
from sensbilevel.robust.sets.region import Region


class CaseSet:
    """Compiles the set once, and gives its `Region` at each design."""

    def __init__(self, constraint: RobustConstraint) -> None:
        self.description = Description(constraint)
        self._moves = constraint.set_moves
        self._last: Region | None = None

    def at(self, design: Array) -> Region:
        """Return the set at this design. One that does not move is the same object for all, and keeps what it found."""
        design = frozen(design)
        if not self._moves:  # Any design would do, so the answers must not depend on which came first.
            design = frozen([1.0] * len(design))
        if self._last is None or self._last.design.tobytes() != design.tobytes():
            self._last = Region(self.description, design)
        return self._last
