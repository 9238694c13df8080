"""What a report of a result should dwell on, and what it should pass over."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Emphasis:
    """What the problem says about its answer. A result keeps it, so that it prints alike once it is saved.

    Attributes:
        in_objective, in_binding_rows, in_other_rows: The entries of y that the leader uses, each under the first of
            these that holds it. They are left empty if y is short enough to be shown whole.
        noise: The places in (x, y) of values that differ from zero by rounding alone.
        zero_objectives: The levels whose objective differs from zero by rounding alone.
        price_count: So many of the follower's binding rows, from the first, have a price that the leader uses.
        row_subjects: For a binding row that is known by its position alone, the variables that it holds.
    """

    in_objective: tuple[int, ...] = ()
    in_binding_rows: tuple[int, ...] = ()
    in_other_rows: tuple[int, ...] = ()
    noise: tuple[int, ...] = ()
    zero_objectives: tuple[str, ...] = ()
    price_count: int = 0
    row_subjects: Mapping[str, str] = field(default_factory=dict)

    @property
    def tiers(self) -> tuple[tuple[int, ...], ...]:
        """The entries of y that the leader uses, in groups of falling importance."""
        return self.in_objective, self.in_binding_rows, self.in_other_rows
