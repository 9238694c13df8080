"""A problem whose follower has convex kinks, restated with a smooth one by `symbolic/kinks/epigraph.py`.

The smooth follower's variables z are y followed by the auxiliaries, and its rows are the user's followed by theirs. But
where a switch is a multiple of one variable plus a number, its two parts replace that variable, and need no row. So a
lasso has bounds alone.
"""

from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.certify.certificate import Certificate, MPCCMultipliers
from sensbilevel.certify.multipliers import Multipliers
from sensbilevel.certify.statement import statement_of
from sensbilevel.model.compiled.levels import Levels
from sensbilevel.model.labels import Names
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.numerics.sizes import LEAST_DATA_OPERATIONS
from sensbilevel.symbolic.coefficients import compiled, with_values
from sensbilevel.symbolic.evaluation import Pattern, buffered
from sensbilevel.symbolic.kinks.epigraph import Epigraph, epigraph
from sensbilevel.symbolic.kinks.nodes import ALL_KINKS
from sensbilevel.symbolic.products.vectors import in_vectors
from sensbilevel.symbolic.tape import SMOOTH, operations_on
from sensbilevel.tables import vector

_forms: WeakKeyDictionary[Problem, "EpigraphForm | None"] = WeakKeyDictionary()


def epigraph_form(problem: Problem) -> "EpigraphForm | None":
    """Return the problem with a smooth follower, if that is equivalent at every x within the bounds, and is convex."""
    if not (isinstance(problem, BilevelProblem) and statement_of(problem).convexity.rough & ALL_KINKS):
        return None
    if problem not in _forms:
        has_scalar_calls = problem.symbol is ca.SX and ca.OP_CALL in statement_of(problem).convexity.operations
        is_plain = not (problem.y_integer.any() or problem._carried.size)
        _forms[problem] = _restated(problem) if is_plain and not has_scalar_calls else None
    return _forms[problem]


def _restated(problem: Problem) -> "EpigraphForm | None":
    graph = problem._levels.once(_Graph)
    if graph.epigraph is None:
        return None
    lower, upper = (np.concatenate([y, x, problem._coefficients]) for y, x in zip(problem.y_bounds, problem.x_bounds))
    if not (graph.epigraph.least_slope(lower, upper) >= 0 and graph.epigraph.has_defined_operands(lower, upper)):
        return None
    form = EpigraphForm(problem, problem._levels.once(_Symbolic))
    return form if statement_of(form.problem).form.convex else None


class _Graph:
    """The follower's expressions in new symbols, with auxiliaries for its kinks."""

    def __init__(self, levels: Levels) -> None:
        self.levels = levels = _in_vectors(levels)
        (self.x, self.y), _, self.coefficients = levels.new_symbols()
        self.others = ca.vertcat(self.x, self.coefficients)
        self.epigraph = epigraph(self.y, self.others, levels.follower_at([self.x, self.y], self.coefficients))


def _in_vectors(levels: Levels) -> Levels:
    """The levels in MX if they are SX over a matrix of data, whose rows would make the smooth form large and dense."""
    follower = levels.follower
    least = max(LEAST_DATA_OPERATIONS, sizes.DENSE_NODES_PER_VARIABLE * follower.size1_in(1))
    if levels.symbol is ca.MX or follower.n_instructions() < least:
        return levels
    follower = in_vectors(follower, needs_data=True)
    leader = None if follower is None else in_vectors(levels.leader, needs_data=False)
    return levels if leader is None else Levels(leader, follower, levels.coefficient_count, levels.is_reused)


class _Symbolic:
    """What the epigraph forms of all problems with these levels share.

    Attributes:
        levels: Both levels in x and z.
        to_y, centre: y is to_y @ z + centre.
        to_z: The function (x, y) -> z, with tight auxiliaries.
        floor: The lower bounds on the auxiliaries.
        split, minus, slopes: For each variable that was split, its place in y, which is that of its plus in z; the
            place of its minus; and the slope of the switch.
    """

    def __init__(self, levels: Levels) -> None:
        graph = levels.once(_Graph)
        levels = graph.levels
        stated = graph.epigraph
        assert stated is not None
        x = graph.x
        y = graph.y
        m = y.numel()
        switch_count = stated.plus.numel()
        simple, self.split, self.slopes, offsets = _in_one_variable(stated, y, graph.others)
        with_rows = np.setdiff1d(np.arange(switch_count), simple)

        # The place in z of each entry of (plus, minus, t).
        is_appended = np.ones(stated.tight.numel(), bool)
        is_appended[simple] = False
        places = m - 1 + np.cumsum(is_appended)
        places[simple] = self.split
        size = m + int(is_appended.sum())
        self.minus = places[switch_count + simple]
        self.floor = np.concatenate([np.zeros(2 * switch_count), stated.floor])[is_appended]

        diagonal = np.ones(m)
        diagonal[self.split] = 1 / self.slopes
        of_minus = sp.csc_matrix((-1 / self.slopes, (self.split, self.minus)), (m, size))
        self.to_y = sp.csc_matrix(sp.diags(diagonal, shape=(m, size)) + of_minus)
        self.centre = np.zeros(m)
        self.centre[self.split] = -offsets / self.slopes
        sources = np.arange(size)
        sources[places] = m + np.arange(len(places))
        self.to_z = compiled("lift", [x, y], [ca.vertcat(y, stated.tight)[sources.tolist()]], graph.coefficients)

        z = levels.symbol.sym("y", size)
        y_in_z = z[:m] if not len(simple) else ca.DM(self.to_y) @ z
        if self.centre.any():
            y_in_z = y_in_z + self.centre
        auxiliaries = ca.vertcat(stated.plus, stated.minus, stated.t)
        split_rows = (stated.switches - stated.plus + stated.minus)[with_rows.tolist(), 0]
        parts = [stated.f, ca.vertcat(stated.g, stated.maximum_rows), ca.vertcat(stated.h, split_rows)]
        smooth = ca.Function("smooth", [x, y, auxiliaries, graph.coefficients], parts)
        follower = smooth.call([x, y_in_z, z[places.tolist()], graph.coefficients], levels.symbol is ca.MX)
        self.levels = Levels(
            compiled("leader", [x, z], levels.leader_at([x, y_in_z], graph.coefficients), graph.coefficients),
            compiled("follower", [x, z], list(map(ca.densify, follower)), graph.coefficients),
            levels.coefficient_count,
            levels.is_reused,
        )


def _in_one_variable(stated: Epigraph, y: Any, others: Any) -> tuple[Array, Array, Array, Array]:
    """The switches that are slope * y[j] + offset with numbers for both, at most one for each j.

    Returns their places among the switches, and the j, the slope and the offset of each.
    """
    nothing = np.zeros(0, int)
    symbols = ca.vertcat(y, others, stated.plus, stated.minus, stated.t)
    switches = stated.switches
    if not switches.numel() or not operations_on(switches, symbols, type(y)(0, 1)) <= SMOOTH:
        return nothing, nothing, np.zeros(0), np.zeros(0)
    sparsity = ca.jacobian_sparsity(switches, symbols)
    pattern = Pattern(ca.DM(sparsity))
    is_single = np.bincount(pattern.rows, minlength=switches.numel()) == 1
    is_single &= ~np.array(ca.which_depends(switches, symbols, 2, True), bool)
    slope = ca.jtimes(switches, symbols, type(y).ones(symbols.numel()))
    offsets, slopes = buffered([symbols], [ca.densify(switches), ca.densify(slope)])(0.0)
    is_single &= np.isfinite(offsets + slopes) & (slopes != 0)
    is_candidate = is_single[pattern.rows] & (pattern.columns < y.numel())
    variables, first = np.unique(pattern.columns[is_candidate], return_index=True)
    places = pattern.rows[is_candidate][first]
    return places, variables, slopes[places], offsets[places]


class EpigraphForm:
    """The smooth `problem` that stands for a kinked one, with the maps between their points and their evidence."""

    def __init__(self, kinked: Problem, symbolic: _Symbolic) -> None:
        self._symbolic = symbolic
        self._to_z = with_values(symbolic.to_z, kinked._coefficients)
        labels = kinked.labels
        self._row_counts = len(labels.g), len(labels.h)
        m = kinked.m
        size = m + len(symbolic.floor)
        split = symbolic.split

        ends = [symbolic.slopes * (bound - symbolic.centre)[split] for bound in kinked.y_bounds]
        self._least_switch = np.minimum(*ends)
        self._greatest_switch = np.maximum(*ends)
        lower = np.append(kinked.y_bounds[0], symbolic.floor)
        upper = np.append(kinked.y_bounds[1], np.full(size - m, np.inf))
        lower[split] = np.maximum(self._least_switch, 0)
        upper[split] = np.maximum(self._greatest_switch, 0)
        lower[symbolic.minus] = np.maximum(-self._greatest_switch, 0)
        upper[symbolic.minus] = np.maximum(-self._least_switch, 0)

        owners = np.arange(size)
        owners[symbolic.minus] = split
        follower = symbolic.levels.follower
        self.problem = kinked._replace(
            m=size,
            y_bounds=(frozen(lower), frozen(upper)),
            y0=frozen(np.clip(np.nan_to_num(self.lift(kinked.x0, kinked.y0), posinf=0, neginf=0), lower, upper)),
            y_integer=np.zeros(size, bool),
            labels=replace(
                labels,
                y=Names(size, partial(_name, labels.y, owners)),
                g=Names(follower.size1_out(1), partial(_name, labels.g, range(follower.size1_out(1)))),
                h=Names(follower.size1_out(2), partial(_name, labels.h, range(follower.size1_out(2)))),
            ),
            _levels=symbolic.levels,
            _sides=None,
            _recipe=None,
        )

    def covers(self, x: Array, y: Array) -> bool:
        """Return whether the kinks are defined here, and x is within the bounds in which the forms are equivalent."""
        lower, upper = self.problem.x_bounds
        return bool(((lower <= x) & (x <= upper)).all() and np.isfinite(self.lift(x, y)).all())

    def lift(self, x: Array, y: Array) -> Array:
        """Return the z that has this y and tight auxiliaries."""
        return self._to_z(x, y)[0].copy()

    def recover(self, z: Array) -> Array:
        """Return the y that z stands for."""
        return self._symbolic.to_y @ z + self._symbolic.centre

    def recover_change(self, change: Array) -> Array:
        """Return the changes in y for these columns of changes in z."""
        return self._symbolic.to_y @ change

    def lift_gradient(self, in_y: Array) -> Array:
        """Return the gradient in z of a function that has this gradient in y."""
        return self._symbolic.to_y.T @ in_y

    def recover_multipliers(self, multipliers: Array) -> Array:
        """Return those of the user's bounds and rows, from the multipliers of z's bounds and of all rows."""
        size = self.problem.m
        of_z, of_g, of_h = np.split(multipliers, [size, size + len(self.problem.labels.g)])
        return np.concatenate([self._of_bounds(of_z), of_g[: self._row_counts[0]], of_h[: self._row_counts[1]]])

    def _of_bounds(self, of_z: Array) -> Array:
        """A part's bound at zero is the kink. Its other bounds are those of the variable that was split."""
        symbolic = self._symbolic
        of_plus = of_z[symbolic.split]
        of_minus = of_z[symbolic.minus]
        at_greatest = np.maximum(np.where(self._greatest_switch > 0, of_plus, -of_minus), 0)
        at_least = np.maximum(np.where(self._least_switch < 0, of_minus, -of_plus), 0)
        of_y = of_z[: len(symbolic.centre)].copy()
        of_y[symbolic.split] = symbolic.slopes * (at_greatest - at_least) + 0.0
        return of_y

    def recover_certificate(self, certificate: Certificate) -> Certificate:
        """Return the certificate in the user's variables and rows. Its regularity remains that of the smooth form."""
        g_count, h_count = self._row_counts
        follower = certificate.follower_multipliers
        mpcc = certificate.mpcc_multipliers
        certificate = replace(
            certificate,
            follower_multipliers=Multipliers(
                follower.inequalities[:g_count], follower.equalities[:h_count], self._of_bounds(follower.bounds)
            ),
            mpcc_multipliers=MPCCMultipliers(
                nu=self.recover_change(mpcc.nu),
                pi=mpcc.pi[:g_count],
                xi=mpcc.xi[:g_count],
                equalities=mpcc.equalities[:h_count],
                bounds=self._of_bounds(mpcc.bounds),
            ),
        )
        if certificate.better_reply is None:
            return certificate
        better = frozen(self.recover(certificate.better_reply))
        message = certificate.message.replace(vector(certificate.better_reply), vector(better))
        return replace(certificate, better_reply=better, message=message)


def _name(names: Any, owners: Any, index: int) -> str:
    """The name of the user's variable or row that this one of the smooth follower stands for, if there is any."""
    return names[owners[index]] if owners[index] < len(names) else "that states an abs, min or max"
