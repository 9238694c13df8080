"""Certify a point, whatever the kind of follower."""

import numpy as np

from sensbilevel.certify.certificate import Certificate
from sensbilevel.certify.verification import Stance, blank_certificate, examine
from sensbilevel.lower.epigraph import epigraph_form
from sensbilevel.lower.kinds import lower_level
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE


def certify(
    problem: Problem,
    x: Array,
    y: Array,
    tolerance: float = TOLERANCE,
    search: bool = True,
    prove: bool = False,
    stance: Stance = "quick",
) -> Certificate:
    """Make the certificate of the point (x, y).

    Without `search`, the follower is not solved at a point that fails a constraint, so its gap is unknown there. With
    `prove`, a reply that only a search has accepted goes to the global solver too.
    """
    point = np.concatenate([x, y])
    if not np.isfinite(point).all():
        return blank_certificate(problem)
    form = epigraph_form(problem)
    if form is not None and form.covers(x, y):
        return form.recover_certificate(certify(form.problem, x, form.lift(x, y), tolerance, search, prove, stance))
    return examine(lower_level(problem), problem, point, tolerance, search, prove, stance)
