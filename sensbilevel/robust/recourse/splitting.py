"""Split a robust constraint into blocks that share no variable of the case or of the recourse, such as periods."""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.model.for_all.constraint import RobustConstraint, RowNames, Unknowns
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.graphs import component_labels
from sensbilevel.symbolic.evaluation import inline


class Block(NamedTuple):
    """A block as a constraint of its own with the same design, and where its case and its recourse lie in the whole."""

    constraint: RobustConstraint
    case: Array
    recourse: Array


def blocks_of(constraint: RobustConstraint) -> list[Block]:
    """Return the blocks. A part that lacks a case, a recourse or a requirement joins the first block that has all."""
    whole = [Block(constraint, np.arange(constraint.case.size), np.arange(constraint.recourse.size))]
    if constraint.symbol is not ca.SX:  # A part of a matrix expression would cost as much as all of it.
        return whole
    design, case, recourse, set_rows, requirements = constraint.written()
    sparsity = ca.jacobian_sparsity(ca.vertcat(set_rows, requirements), ca.vertcat(case, recourse))
    rows, variables = (np.array(places, int) for places in sparsity.get_triplet())
    ends = np.cumsum([case.numel(), recourse.numel(), set_rows.numel(), requirements.numel()])
    labels = component_labels(variables, ends[1] + rows, ends[-1])
    of_case, of_recourse, _, of_requirements = np.split(labels, ends[:-1])
    complete = np.intersect1d(np.intersect1d(of_case, of_recourse), of_requirements)
    if len(complete) < 2:
        return whole

    labels = np.where(np.isin(labels, complete), labels, complete[0])
    outputs = inline(constraint.function, design, case, recourse)
    blocks = []
    for label in complete:
        in_case, in_recourse, in_set, required = map(np.flatnonzero, np.split(labels == label, ends[:-1]))
        inputs = [design, case[in_case.tolist()], recourse[in_recourse.tolist()], ca.SX.sym("parameters", 0)]
        own_outputs = [output[places.tolist(), 0] for output, places in zip(outputs, (in_set, required, required))]
        own = replace(
            constraint,
            case=_entries(constraint.case, in_case),
            recourse=_entries(constraint.recourse, in_recourse),
            set_rows=_rows(constraint.set_rows, in_set),
            requirements=_rows(constraint.requirements, required),
            parametric=ca.Function("block", inputs, own_outputs),
            parameters=np.zeros(0),
        )
        blocks.append(Block(own, in_case, in_recourse))
    return blocks


def _entries(unknowns: Unknowns, places: Array) -> Unknowns:
    names = [unknowns.names[place] for place in places]
    return Unknowns((), names, unknowns.bounds.at(places), unknowns.start[places], unknowns.integer[places])


def _rows(rows: RowNames, places: Array) -> RowNames:
    return RowNames([rows.names[place] for place in places], int(np.count_nonzero(places < rows.inequality_count)))
