"""A result's worst cases, as a DataFrame and as a table to print."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from sensbilevel.certify.certificate import Certificate
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.tables import Table, assignments, number, shortened

if TYPE_CHECKING:
    import pandas as pd

MOST_CASES = 8  # So many are printed for each `for_all`.
NOISE = 1e-10  # A smaller margin is printed as zero.
WIDTH = 70  # The characters for the values of one case.
NAME_WIDTH = 28  # Those for a requirement that has no name, and is shown as it was written.


def cases_frame(certificate: Certificate) -> "pd.DataFrame":
    """Return a row for each case. A variable of another `for_all` is NaN there."""
    import pandas as pd

    rows = [
        {"for_all": evidence.name, "margin": case.margin, **case.values, **case.recourse}
        for evidence in certificate.for_all
        for case in evidence.cases
    ]
    return pd.DataFrame(rows, columns=None if rows else ["for_all", "margin"]).astype({"margin": float})


def cases_table(certificate: Certificate, verbose: bool = False) -> Table:
    """Tabulate the cases, each with its recourse on a line below."""
    rows = []
    for evidence in certificate.for_all:
        shown = evidence.cases if verbose else evidence.cases[:MOST_CASES]
        for place, case in enumerate(shown):
            tightest = ", ".join(case.requirements)
            requirement = tightest if verbose else shortened(tightest, NAME_WIDTH)
            margin = number(case.margin, 3) if abs(case.margin) > NOISE else "0"
            name = "" if place else evidence.name
            rows.append((name, requirement, margin, _listed(case.values, verbose)))
            if case.recourse:
                rows.append(("", "", "", f"with {_listed(case.recourse, verbose)}"))
        if len(shown) < len(evidence.cases):
            rows.append(("", f"... {len(evidence.cases) - len(shown)} more", "", ""))
    return Table("Worst cases", ("for all", "tightest", "margin", "case"), rows, numeric=(2,))


def _listed(values: Mapping[str, float], verbose: bool) -> str:
    largest = max(map(abs, values.values()))
    without_noise = {name: 0.0 if abs(value) < CANCELLED * largest else value for name, value in values.items()}
    return assignments(without_noise, None if verbose else WIDTH)
