"""Which constraints and bounds hold a verified point, and what each costs."""

from dataclasses import replace

import numpy as np

from sensbilevel.certify.certificate import Certificate
from sensbilevel.certify.feasibility import active_sides
from sensbilevel.certify.statement import Statement, statement_of
from sensbilevel.certify.units import Units
from sensbilevel.model.labels import Labels
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.results.result import Binding, Result

KEPT = 40  # So many are listed for each level. Naming a row takes time, and a problem may have tens of thousands.
FEW = 8  # Up to here all are printed, so they keep the order of the model.
PRICED_ROW, INEQUALITY, BOUND, EQUALITY = range(4)  # The list has these groups, in this order.


def with_binding(result: Result, problem: Problem, units: Units, x: Array) -> Result:
    return replace(result, binding=binding(problem, units, x, result.y, result.certificate))


def binding(problem: Problem, units: Units, x: Array, y: Array, certificate: Certificate) -> tuple[Binding, ...]:
    """List each level's active constraints and bounds. In a long list, each group has the most expensive first."""
    statement = statement_of(problem)
    size = len(x) + len(y)
    at = statement.expand(np.append(x, y))
    at_lower, at_upper = active_sides(statement, at, TOLERANCE)
    is_active = at_lower | at_upper
    is_active[:size] &= ~statement.integer & (statement.widths > 0)
    is_active[len(x) + statement.form.logarithmic] = False  # A trace amount is near its bound, and not on it.

    values = at.values.copy()
    if problem._sides is not None:  # A row's value is shown as the user wrote it.
        multipliers = certificate.follower_multipliers
        of_rows = np.append(multipliers.inequalities, multipliers.equalities)
        values[size:] = problem._sides.values(x[: statement.decisions], y, of_rows)
    prices = _shadow_prices(statement, problem, certificate)
    costs = np.nan_to_num(np.abs(prices * units.entries))
    groups = np.repeat([BOUND, INEQUALITY, EQUALITY, INEQUALITY, EQUALITY], [size, *statement.counts])
    groups[size + statement.leader_row_count + statement.priced_rows] = PRICED_ROW

    found = []
    for level, places in (("leader", statement.of_leader), ("follower", statement.of_follower)):
        active = places[is_active[places]]
        if len(active) > FEW:
            order = np.lexsort((-costs[active], groups[active]))
        else:
            order = np.argsort(groups[active], kind="stable")
        for place in active[order][:KEPT].tolist():
            name = _label(problem.labels, place)
            if place < size:
                name = f"{'upper' if at_upper[place] else 'lower'} bound on {name}"
            found.append(Binding(level, name, float(values[place]), float(prices[place]), len(active)))
    return tuple(found)


def _shadow_prices(statement: Statement, problem: Problem, certificate: Certificate) -> Array:
    """Lay out both levels' multipliers like `Expansion.values`, with the signs that the user's senses give them."""
    leader = certificate.leader_multipliers
    follower = certificate.follower_multipliers
    senses = problem.follower_sign if problem._sides is None else problem._sides.senses
    of_bounds = np.abs(np.concatenate([leader.bounds, np.zeros(len(statement.priced_rows)), follower.bounds]))
    of_leader_rows = np.append(leader.inequalities, -problem.leader_sign * leader.equalities)
    of_follower_rows = np.append(follower.inequalities, -senses * follower.equalities)
    # A leader's row in integers alone has no price.
    continuous_terms = statement.row_sums(1.0 * ~statement.integer[statement.pattern.columns])
    of_leader_rows[continuous_terms[: len(of_leader_rows)] == 0] = np.nan
    return np.concatenate([of_bounds, of_leader_rows, of_follower_rows]) + 0.0  # Adding zero removes a negative zero.


def _label(labels: Labels, place: int) -> str:
    """Return the label of the variable or the row at this place of `Expansion.values`."""
    for part in (labels.x, labels.y, labels.G, labels.H, labels.g):
        if place < len(part):
            return part[place]
        place -= len(part)
    return labels.h[place]
