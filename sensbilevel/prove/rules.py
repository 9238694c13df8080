"""Choose the affine rules z(x) for the value-function cuts of `cuts`.

A point (x, y) is cut off by a rule that is feasible at x and better for the follower than y. The cut reaches as far as
the rule stays feasible, so a rule either has slack in the rows that x moves, or follows those rows as they move.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Expansion, Statement
from sensbilevel.certify.ties.base import Target
from sensbilevel.certify.units import finite
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import ACTIVE, FEASIBLE
from sensbilevel.prove.decision_rule import DecisionRule, slope_along_rows
from sensbilevel.solvers.solution import Solution

LEAST_MARGIN = 1e-7  # In scaled units. A smaller slack is lost in SCIP's tolerance.
LARGEST_MARGIN = 1.0  # This is the size of a scaled row.
BISECTIONS = 6  # Geometric ones, which find the largest margin to within a factor of 1.3.
ROUNDING_MARGIN = 10 * FEASIBLE  # A violation of a nonlinear row can buy its own square root, so none is allowed.
LEAST_ROW_SLOPE = 1e-2  # A row that is flat in x at the point may not be so nearby.
KEPT_GAIN = 0.3  # A reply with slack must keep this share of what the best reply gains over y.
STEEPEST = 1e3  # A rule with a larger scaled slope comes from rows that are nearly dependent, and is not followed.


class ReplyRule(NamedTuple):
    """A decision rule in the user's units, with the entries in which it copies the y that it is compared with.

    Attributes:
        affine: the rule z(x) for all other entries. Its slope is a dense matrix.
        level: the place of u, in a follower of the form min u subject to g(x, z) <= u. The rule then takes u from y,
            which makes the cut max_i g_i(x, z) >= u.
        target: set for a rule that ties with y for the follower, but is worse for a pessimistic leader in this
            objective or row.
        kept: the entries that the rule takes from y, because they belong to other independent blocks of the follower.
    """

    affine: DecisionRule
    level: int | None = None
    target: Target | None = None
    kept: tuple[int, ...] = ()

    @property
    def shared_entries(self) -> tuple[int, ...]:
        """The entries in which z is y itself."""
        return self.kept if self.level is None else (self.level,)

    def repeats(self, other: "ReplyRule") -> bool:
        """Tell whether the two rules give the same cut."""
        if (self.level, self.target, self.kept) != (other.level, other.target, other.kept):
            return False
        return np.allclose(self._coefficients(), other._coefficients(), rtol=FEASIBLE, atol=0)

    def _coefficients(self) -> Array:
        at, reply, slope = self.affine
        return np.append(reply - slope @ at, slope)


class _RowKinds(NamedTuple):
    """Masks over the follower's rows."""

    holds_x: Array
    nonlinear: Array  # in x and y together
    nonlinear_in_y: Array
    equality: Array

    @property
    def nonlinear_equality(self) -> Array:
        return self.nonlinear & self.equality


def _row_kinds(statement: Statement) -> _RowKinds:
    form = statement.form

    def depends(symbols: ca.SX, order: int) -> Array:
        if not (form.k and symbols.numel()):
            return np.zeros(form.k, bool)
        return np.array(ca.which_depends(form.rows, symbols, order, True), bool)

    return _RowKinds(
        holds_x=depends(form.p, 1),
        nonlinear=depends(ca.vertcat(form.p, form.v), 2),
        nonlinear_in_y=depends(form.v, 2),
        equality=np.isfinite(statement.follower_limits.lower[form.n :]),
    )


def has_curved_equality(statement: Statement) -> bool:
    """Tell whether a nonlinear equality of the follower holds x, so that no affine rule stays feasible."""
    kinds = _row_kinds(statement)
    return bool((kinds.holds_x & kinds.nonlinear_equality).any())


def reply_rules(site: Site, best: Solution, by_block: bool = True) -> Iterator[ReplyRule]:
    """Yield rules that beat the site's y and stay feasible around its x, given the `best` reply there.

    With `by_block`, an integer follower gets a rule for each of its independent blocks.
    """
    statement = site.statement
    units = site.units
    kinds = _row_kinds(statement)
    at_best = statement.expand(np.append(site.x, best.v))
    jacobian = statement.pattern.dense(at_best.entries)[statement.leader_row_count :]
    jacobian = jacobian * np.append(units.x, units.y) / np.append(units.g, units.h)[:, None]
    if not statement.has_integer_follower:
        yield from _continuous_rules(site, best, at_best, jacobian, kinds)
        return

    # The cuts for an integer follower are strict, so its reply needs no slack.
    slope = _following_slope(site, at_best, jacobian, kinds) * ~statement.integer[: statement.n]
    rule = DecisionRule(site.x, best.v, slope)
    if by_block and len(statement.blocks) > 1:
        yield from _split_by_block(site, rule)
    else:
        yield ReplyRule(rule)


def _continuous_rules(
    site: Site, best: Solution, at_best: Expansion, jacobian: Array, kinds: _RowKinds
) -> Iterator[ReplyRule]:
    """Yield a constant rule with slack, and a rule that follows the active rows, as far as they exist."""
    statement = site.statement
    if not (kinds.holds_x & kinds.equality).any():
        # Slack in proportion to a row's slope in x keeps the reply feasible over the same distance in every row.
        row_slopes = finite(jacobian[:, : statement.form.p.numel()]).max(axis=1, initial=0)
        shares = kinds.holds_x * np.maximum(row_slopes, LEAST_ROW_SLOPE)
        no_slope = np.zeros((statement.m, statement.n))
        level = _level_variable(statement)
        if level is not None:  # This cut holds for every x, so it needs no other beside it.
            reply = _reply_with_slack(site, best, shares, kinds, kept_gain=0.0)
            if reply is None:
                reply = best.v
            yield ReplyRule(DecisionRule(site.x, reply, no_slope), level)
            return
        reply = _reply_with_slack(site, best, shares, kinds, KEPT_GAIN)
        if reply is not None:
            yield ReplyRule(DecisionRule(site.x, reply, no_slope))

    # The rows of a variational inequality move with y too, which a rule in x cannot follow.
    if statement.is_qvi or not kinds.holds_x.any() or (kinds.holds_x & kinds.nonlinear_equality).any():
        return
    slope = _following_slope(site, at_best, jacobian, kinds)
    if slope.any():
        reply = _reply_with_slack(site, best, kinds.nonlinear.astype(float), kinds, KEPT_GAIN)
        if reply is not None:
            yield ReplyRule(DecisionRule(site.x, reply, slope))


def _split_by_block(site: Site, rule: DecisionRule) -> Iterator[ReplyRule]:
    """Yield the rule's part in each block in which it is no worse than y.

    Each block must be optimal by itself, so one cut for each does what a cut for every combination would.
    """
    for block in site.statement.blocks:
        own = np.isin(np.arange(len(site.y)), block.variables)
        mixed = np.where(own, rule.reply, site.y)
        if site.statement.expand(np.append(site.x, mixed)).f > site.at.f + site.objective_roundoff:
            continue
        others = tuple(np.flatnonzero(~own).tolist())
        yield ReplyRule(DecisionRule(rule.at, rule.reply * own, rule.slope * own[:, None]), kept=others)


def _level_variable(statement: Statement) -> int | None:
    """Return the place of u, if the follower minimises a multiple of u, and only inequalities hold u, as a term."""
    form = statement.form
    symbols = ca.vertcat(form.v, form.p)
    (in_objective,) = np.nonzero(ca.which_depends(form.objective, form.v, 1, False))
    if len(in_objective) != 1 or not form.k or statement.convexity.rough:
        return None
    gradient = ca.gradient(form.objective, form.v)
    if ca.depends_on(gradient, symbols):
        return None

    level = int(in_objective[0])
    u = form.v[level]
    holds_u = np.append(np.arange(form.n) == level, ca.which_depends(form.rows, u, 1, True))
    is_inequality = statement.follower_limits.lower < statement.follower_limits.upper
    is_additive = not ca.depends_on(ca.jacobian(form.rows, u), symbols)
    if is_additive and is_inequality[holds_u].all() and float(ca.evalf(gradient[level])) != 0:
        return level
    return None


def _reply_with_slack(site: Site, best: Solution, shares: Array, kinds: _RowKinds, kept_gain: float) -> Array | None:
    """Return the reply with the largest margin for which each inequality has a slack of margin * its share.

    The reply must keep `kept_gain` of what the best reply gains over y. Return None if no margin allows that.
    """
    program = site.program
    highest_value = site.at.f - kept_gain * (site.at.f - best.value)
    lower, upper = site.statement.follower_limits.over(program.scale.entries)
    no_slack_in_bounds = np.zeros(program.n)
    is_inequality = np.isinf(lower)
    shares = np.append(no_slack_in_bounds, shares) * is_inequality
    least_slack = np.append(no_slack_in_bounds, ROUNDING_MARGIN * kinds.nonlinear_in_y) * is_inequality
    start = best.v / site.units.y
    slack_of_best = upper - program.values(start, site.p)[1]

    def reply_with(margin: float) -> Array | None:
        needed = np.maximum(margin * shares, least_slack)
        if (slack_of_best >= needed)[needed > 0].all():
            return best.v
        found = program.unscaled(program.descend(start, site.p, Limits(lower, upper - needed)))
        return found.v if found.feasible and found.value < highest_value else None

    if not shares.any():
        reply = reply_with(0.0)
        return best.v if reply is None else reply

    reply = None
    low = LEAST_MARGIN
    high = LARGEST_MARGIN
    for _ in range(BISECTIONS):
        middle = math.sqrt(low * high)
        found = reply_with(middle)
        if found is None:
            high = middle
        else:
            low = middle
            reply = found
    return reply


def _following_slope(site: Site, at_best: Expansion, jacobian: Array, kinds: _RowKinds) -> Array:
    """Return the least dz/dx that keeps the active rows as they are, to first order: g_y dz/dx = -g_x.

    `jacobian` is that of the follower's scaled rows in (x, y). An entry of z stays as it is if it is on a bound, is an
    integer, or is in a nonlinear equality.
    """
    statement = site.statement
    n = statement.n
    m = statement.m
    values = at_best.values[statement.of_follower]
    lower, upper = statement.follower_limits
    active = np.minimum(values - lower, upper - values) <= ACTIVE * site.units.entries[statement.of_follower]
    free = ~active[:m] & ~statement.integer[n:] & ~jacobian[kinds.nonlinear_equality, n:].any(axis=0)

    active_rows = jacobian[active[m:]]
    if not np.isfinite(active_rows).all():
        return np.zeros((m, n))
    slope = slope_along_rows(active_rows[:, :n], active_rows[:, n:], free)
    if not np.abs(slope).max(initial=0) < STEEPEST:
        return np.zeros((m, n))
    return slope * site.units.y[:, None] / site.units.x
