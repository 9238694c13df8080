"""Which constraints and bounds hold a verified point, and what each costs."""

import numpy as np

from sensbilevel.certify.certificate import Certificate
from sensbilevel.certify.feasibility import active_sides
from sensbilevel.follower.scaled import Scaled
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.results.result import Binding

KEPT = 40  # of each level; naming a row takes time, and a problem may have tens of thousands
FEW = 8  # up to here all are printed, and they keep the order of the model


def binding(scaled: Scaled, problem: Problem, x: Array, y: Array, certificate: Certificate) -> tuple[Binding, ...]:
    """Each level's: the prices that the leader uses, then inequalities, bounds and equalities, the dearest first."""
    statement, labels, size = scaled.statement, problem.labels, len(x) + len(y)
    at, upper, lower = (
        statement.expand(np.append(x, y)),
        certificate.leader_multipliers,
        certificate.follower_multipliers,
    )
    at_lower, at_upper = active_sides(statement, at, TOLERANCE)
    of_follower, values, sides = np.append(lower.inequalities, lower.equalities), at.values.copy(), problem._sides
    if sides is not None:
        values[size:] = sides.values(x[: statement.decisions], y, of_follower)
    senses = problem.follower_sign if sides is None else sides.senses
    bounds = np.concatenate([upper.bounds, np.zeros(len(statement.carried)), lower.bounds])
    rows = upper.inequalities, -problem.leader_sign * upper.equalities, lower.inequalities, -senses * lower.equalities
    prices = np.concatenate([np.abs(bounds), *rows]) + 0.0
    continuous = statement.row_sums(1.0 * ~statement.integer[statement.pattern.columns])
    prices[size:][: statement.leader_rows.numel()][continuous[: statement.leader_rows.numel()] == 0] = np.nan
    kinds = np.repeat([2, 1, 3, 1, 3], [size, *statement.counts])
    kinds[size + statement.leader_rows.numel() + statement.carried] = 0
    active = at_lower | at_upper
    active[:size] &= ~statement.integer & (statement.widths > 0)
    active[len(x) + statement.form.logarithmic] = False  # a trace amount is near its bound, not on it
    names = labels.x, labels.y, labels.G, labels.H, labels.g, labels.h
    firsts = np.cumsum([0, *map(len, names)])

    def name(place: int) -> str:
        part = int(np.searchsorted(firsts, place, side="right")) - 1
        own = names[part][place - firsts[part]]
        return own if place >= size else f"{'upper' if at_upper[place] else 'lower'} bound on {own}"

    found = []
    for level, places in (("leader", statement.of_leader), ("follower", statement.of_follower)):
        places = places[active[places]]
        weights = np.nan_to_num(np.abs(prices * scaled.units.entries)[places]) * (len(places) > FEW)
        for place in places[np.lexsort((-weights, kinds[places]))][:KEPT].tolist():
            found.append(Binding(level, name(place), float(values[place]), float(prices[place]), len(places)))
    return tuple(found)
