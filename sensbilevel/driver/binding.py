"""Which constraints and bounds hold a verified point, and what each costs."""

import re
from dataclasses import replace

import numpy as np

from sensbilevel.certify.certificate import Certificate
from sensbilevel.certify.feasibility import active_sides
from sensbilevel.certify.statement import Expansion, Statement, statement_of
from sensbilevel.certify.units import Units, row_terms
from sensbilevel.model.labels import Labels
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED, EXACT, TOLERANCE
from sensbilevel.results.emphasis import Emphasis, used_by_leader
from sensbilevel.results.noise import LARGEST_NOISE, find_noise
from sensbilevel.results.result import Binding, Result
from sensbilevel.results.selection import entry_label
from sensbilevel.tables import listed

KEPT = 40  # So many are listed for each level. Naming a row takes time, and a problem may have tens of thousands.
FEW = 8  # Up to here all are printed, so they keep the order of the model.
REMARK_WIDTH = 32  # The characters for the variables by which a row without a name is described.
PRICED_ROW, INEQUALITY, BOUND, EQUALITY = range(4)  # The list has these groups, in this order.

_UNNAMED = re.compile(r"(.+\.)?[GHgh]\[\d+\]")
_NUMBERED = re.compile(r".+ \[\d+\]")


def with_binding(result: Result, problem: Problem, units: Units, x: Array) -> Result:
    """Add each level's active constraints and bounds to a verified result, and what a report of it should stress.

    `x` is the result's, followed by the shadow prices that the problem carries.
    """
    statement = statement_of(problem)
    point = np.append(x, result.y)
    size = len(point)
    at = statement.expand(point)
    at_lower, at_upper = active_sides(statement, at, TOLERANCE)
    is_active = at_lower | at_upper
    is_active[:size] &= ~statement.integer & (statement.widths > 0)
    is_active[len(x) + statement.form.logarithmic] = False  # A trace amount is near its bound, and not on it.

    is_noise, zero_objectives = find_noise(statement, at, units, problem.labels.variables, result.certificate)
    values = _values(statement, problem, at, is_noise, result.certificate)
    prices = _shadow_prices(statement, problem, result.certificate)
    costs = np.nan_to_num(np.abs(prices * units.entries))
    groups = np.repeat([BOUND, INEQUALITY, EQUALITY, INEQUALITY, EQUALITY], [size, *statement.counts])
    groups[size + statement.leader_row_count + statement.priced_rows] = PRICED_ROW

    found = []
    ranks = []
    remarks = []
    for level, places in (("leader", statement.of_leader), ("follower", statement.of_follower)):
        active = places[is_active[places]]
        prices[active[_is_negligible(costs[active]) & _is_negligible(prices[active])]] = 0.0
        for place in _in_order(active, groups, costs, values, prices)[:KEPT].tolist():
            name = _label(problem.labels, place)
            if place < size:
                name = f"{'upper' if at_upper[place] else 'lower'} bound on {name}"
            remarks.append(_remark(name, statement, problem.labels, place - size) if place >= size else "")
            found.append(Binding(level, name, float(values[place]), float(prices[place]), len(active)))
            ranks.append(int(groups[place]) * len(groups) + place)

    in_objective, in_binding_rows, in_other_rows = used_by_leader(statement, at, is_active[size:])
    of_result = np.append(is_noise[: len(result.x)], is_noise[len(x) :])
    emphasis = Emphasis(
        in_objective=in_objective,
        in_binding_rows=in_binding_rows,
        in_other_rows=in_other_rows,
        noise=tuple(np.flatnonzero(of_result).tolist()),
        zero_objectives=zero_objectives,
        price_count=int(np.count_nonzero(is_active & (groups == PRICED_ROW))),
        row_ranks=tuple(ranks),
        row_remarks=tuple(remarks),
    )
    optima = tuple(_with_emphasis(optimum, result, emphasis) for optimum in result.local_optima)
    return replace(result, binding=tuple(found), _emphasis=emphasis, local_optima=optima)


def _with_emphasis(optimum: Result, best: Result, emphasis: Emphasis) -> Result:
    """Pass on to a local optimum what the leader uses. The noise is that of the best point alone."""
    if not (any(emphasis.tiers) or emphasis.noise or emphasis.zero_objectives):
        return optimum
    if not (np.array_equal(optimum.x, best.x) and np.array_equal(optimum.y, best.y)):
        emphasis = replace(emphasis, noise=(), zero_objectives=())
    return replace(optimum, _emphasis=emphasis)


def _is_negligible(values: Array) -> Array:
    """Mark the values that are lost in the rounding of the largest."""
    sizes = np.abs(values)
    return sizes < CANCELLED * np.fmax.reduce(sizes, initial=0.0)


def _in_order(active: Array, groups: Array, costs: Array, values: Array, prices: Array) -> Array:
    """Sort active places by group. In a long list the most expensive come first, but prices keep the model's order."""
    if len(active) <= FEW:
        return active[np.argsort(groups[active], kind="stable")]
    # Such a row is mostly the logic of switches that are off.
    says_nothing = (values[active] == 0) & np.isnan(prices[active])
    ranks = np.where(groups[active] == PRICED_ROW, 0.0, -costs[active])
    return active[np.lexsort((ranks, groups[active], says_nothing))]


def _values(statement: Statement, problem: Problem, at: Expansion, is_noise: Array, certificate: Certificate) -> Array:
    """Return `at.values` without rounding errors, and with each row's value as the user wrote it."""
    size = len(is_noise)
    values = at.values.copy()
    values[:size][is_noise] = 0.0
    if problem._sides is not None:
        multipliers = certificate.follower_multipliers
        of_rows = np.append(multipliers.inequalities, multipliers.equalities)
        values[size:] = problem._sides.values(values[: statement.decisions], values[statement.n : size], of_rows)
    else:
        values[size:] = 0.0  # Each row is compared with zero, and only the binding ones are listed.
    rounding = np.minimum(EXACT * statement.row_sums(row_terms(statement, at)), LARGEST_NOISE)
    values[size:][np.abs(values[size:]) <= rounding] = 0.0
    return values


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


def _remark(name: str, statement: Statement, labels: Labels, row: int) -> str:
    """Say what a row is about, if its name gives only a position.

    A row without a name is described by its variables. One of several rows under one name gets the label, such as a
    period, that its single entries agree on.
    """
    is_unnamed = _UNNAMED.fullmatch(name)
    if not (is_unnamed or (_NUMBERED.fullmatch(name) and any(variable.names for variable in labels.variables))):
        return ""
    columns = np.unique(statement.pattern.columns[statement.pattern.rows == row])
    is_price = (columns >= statement.decisions) & (columns < statement.n)
    variables = sorted(labels.variables, key=lambda variable: variable.level != "leader")
    firsts = [variable.start + (statement.n if variable.level == "follower" else 0) for variable in variables]
    owners = np.searchsorted(firsts, columns[~is_price], "right") - 1
    names = []
    entry_labels = set()
    for owner, where, count in zip(*np.unique(owners, return_index=True, return_counts=True)):
        variable = variables[owner]
        index = int(columns[~is_price][where]) - firsts[owner]
        if count > 1:
            names.append(variable.name)
            continue
        names.append(variable.entry(index))
        if variable.names:
            entry_labels.add(entry_label(variable, index))
    if is_unnamed and names:
        return f"uses {listed(names, REMARK_WIDTH)}"
    return entry_labels.pop() if len(entry_labels) == 1 else ""


def _label(labels: Labels, place: int) -> str:
    """Return the label of the variable or the row at this place of `Expansion.values`."""
    for part in (labels.x, labels.y, labels.G, labels.H, labels.g):
        if place < len(part):
            return part[place]
        place -= len(part)
    return labels.h[place]
