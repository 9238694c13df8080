"""A result's worst cases, as a DataFrame and as a table to print."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import TYPE_CHECKING

from sensbilevel.certify.certificate import Certificate, ForAllEvidence, WorstCase
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.results.values import wrapped
from sensbilevel.tables import PROSE_WIDTH, Table, assignments, number, shortened

if TYPE_CHECKING:
    import pandas as pd

MOST_CASES = 8  # So many are printed for each `for_all`.
NOISE = 1e-10  # Where a `for_all` holds, a smaller margin is put down to rounding.
PADDING = 17  # The characters for the indent, the margin and the gaps between the columns.
SHOWN_CHARACTERS = 160  # The values of one case, or its recourse, get about so many.
NAME_WIDTH = 28  # The characters for a requirement that has no name, and is shown as it was written.


def cases_frame(certificate: Certificate) -> "pd.DataFrame":
    """Return a row for each case. A variable of another `for_all` is NaN there."""
    import pandas as pd

    rows = [
        {"for_all": evidence.name, "margin": _margin(evidence, case), **case.values, **case.recourse}
        for evidence in certificate.for_all
        for case in evidence.cases
    ]
    return pd.DataFrame(rows, columns=None if rows else ["for_all", "margin"]).astype({"margin": float})


def _margin(evidence: ForAllEvidence, case: WorstCase) -> float:
    """A negative margin says that the case is violated, which a rounding error must not say."""
    return 0.0 if evidence.holds and -NOISE <= case.margin < 0 else case.margin


def cases_table(certificate: Certificate, verbose: bool = False, columns: int = PROSE_WIDTH) -> Table:
    """Tabulate the cases, each with its recourse below it, for a screen of so many `columns`."""
    width = _room_for_values(certificate, columns)
    rows: list[tuple[str, ...]] = []
    for evidence in certificate.for_all:
        shown = evidence.cases if verbose else evidence.cases[:MOST_CASES]
        for place, case in enumerate(shown):
            margin = "0" if evidence.holds and abs(case.margin) <= NOISE else number(case.margin, 3)
            lines = _lines("", case.values, width, verbose)
            if case.recourse:
                lines += _lines("with ", case.recourse, width, verbose)
            names = [name if verbose else shortened(name, NAME_WIDTH) for name in case.requirements]
            if not verbose and len(names) > (room := max(len(lines), 2)):
                names[room - 1 :] = [f"... {len(names) - room + 1} more"]
            title = "" if place else evidence.name
            rows += zip_longest([title], names, [margin], lines, fillvalue="")
        if len(shown) < len(evidence.cases):
            rows.append(("", f"... {len(evidence.cases) - len(shown)} more", "", ""))
    return Table("Worst cases", ("for all", "tightest", "margin", "case"), rows, numeric=(2,))


def _room_for_values(certificate: Certificate, columns: int) -> int:
    """Return the characters that the other columns leave in a line."""
    title = max(len("for all"), *(len(evidence.name) for evidence in certificate.for_all))
    names = [name for evidence in certificate.for_all for case in evidence.cases for name in case.requirements]
    tightest = min(max(map(len, ["... 1 more", *names])), NAME_WIDTH)
    return max(columns - PADDING - title - tightest, NAME_WIDTH)


def _lines(opening: str, values: Mapping[str, float], width: int, verbose: bool) -> list[str]:
    """Write named values on a few lines, which break only after a comma."""
    largest = max(map(abs, values.values()))
    without_noise = {name: 0.0 if abs(value) < CANCELLED * largest else value for name, value in values.items()}
    text = opening + assignments(without_noise, None if verbose else SHOWN_CHARACTERS)
    lines = [", ".join(items) for items in wrapped(text.split(", "), width)]
    return [f"{line}," for line in lines[:-1]] + lines[-1:]
