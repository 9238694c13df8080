"""A chain as a problem with one follower, in which the leader holds a copy z of each variable that is passed on.

Given x and z, no step depends on another, so one follower can minimise the sum of their objectives. The leader's
further equalities y_passed = z then make each step see the earlier replies. For an optimist that is the same problem:
it has the same feasible (x, y), and the same objective there. Its x is z followed by the chain's own x.
"""

from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from sensbilevel.model.compiled.levels import Levels
from sensbilevel.model.labels import Labels, Names
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.model.several.forms import ChainProblem, recast
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.symbolic.coefficients import compiled

_made: WeakKeyDictionary[Problem, dict[bool, Problem]] = WeakKeyDictionary()


def passed_on(chain: Problem) -> Array:
    """Return the places in y of the variables that later steps use."""
    assert isinstance(chain, ChainProblem)
    return np.concatenate([step.variables[list(step.passed_on)] for step in chain._links.steps])


def decoupled(chain: Problem, with_equalities: bool = True) -> Problem:
    """Return the problem with copies. Without `with_equalities` the equalities are left out, and z is merely given."""
    made = _made.setdefault(chain, {})
    if with_equalities not in made:
        made[with_equalities] = _with_copies(chain, with_equalities)
    return made[with_equalities]


def _with_copies(chain: Problem, with_equalities: bool) -> Problem:
    places = passed_on(chain)
    labels = replace(chain.labels, x=Names(len(places) + chain.n, partial(_variable_name, chain.labels, places)))
    if with_equalities:
        labels = replace(labels, H=Names(len(labels.H) + len(places), partial(_row_name, chain.labels, places)))

    def with_copies(of_x: Array, of_y: Array) -> Array:
        return np.append(of_y[places], of_x)

    lower, upper = map(with_copies, chain.x_bounds, chain.y_bounds)
    changed = chain._replace(
        n=len(lower),
        x_bounds=(frozen(lower), frozen(upper)),
        x0=frozen(with_copies(chain.x0, chain.y0)),
        x_integer=with_copies(chain.x_integer, chain.y_integer),
        labels=labels,
        _levels=chain._levels.once(_levels_with_copies, tuple(places.tolist()), with_equalities),
        _sides=None,
    )
    return recast(changed, BilevelProblem)


def _levels_with_copies(levels: Levels, places: tuple[int, ...], with_equalities: bool) -> Levels:
    (x, y), _, coefficients = levels.new_symbols()
    count = len(places)
    extended = levels.symbol.sym("x", count + x.numel())
    z = extended[:count, 0]
    x = extended[count:, 0]
    earlier_replies = levels.symbol.zeros(y.numel())
    earlier_replies[list(places), 0] = z

    F, G, H = levels.leader_at([x, y], coefficients)
    if with_equalities:
        H = ca.vertcat(H, y[list(places), 0] - z)
    follower = levels.follower_at([x, earlier_replies, y], coefficients)
    return Levels(
        compiled("leader", [extended, y], [F, G, H], coefficients),
        compiled("follower", [extended, y], follower, coefficients),
        levels.coefficient_count,
        levels.is_reused,
    )


def _variable_name(labels: Labels, places: Array, index: int) -> str:
    if index < len(places):
        return f"{labels.y[int(places[index])]}, as later followers see it"
    return labels.x[index - len(places)]


def _row_name(labels: Labels, places: Array, index: int) -> str:
    if index < len(labels.H):
        return labels.H[index]
    return f"later followers see {labels.y[int(places[index - len(labels.H)])]} as it is"
