"""Turn the followers of a chain into its `Links`."""

from collections.abc import Sequence
from functools import partial

import casadi as ca
import numpy as np

from sensbilevel.model.checks import Expression
from sensbilevel.model.declared import Player
from sensbilevel.model.several.dependence import own_program, own_variables
from sensbilevel.model.several.extraction import cut_by_extraction
from sensbilevel.model.several.links import ChainStep, Fragment, Link, Links
from sensbilevel.model.several.prototypes import cut_by_prototypes
from sensbilevel.numerics.arrays import stretches


def cut_into_links(
    x: Expression, parameters: Expression, followers: Sequence[Player], order: Sequence[int], is_plain_sx: bool
) -> Links:
    """Cut up the chain of these followers, who reply in this order. The parameters' values are left open.

    `is_plain_sx` says that their expressions are SX, and call no function.
    """
    variables = [own_variables(follower) for follower in followers]
    programs = [own_program(follower) for follower in followers]
    cutter = partial(cut_by_prototypes, ca.vertcat(x, parameters)) if is_plain_sx else cut_by_extraction
    cut = cutter([variables[index] for index in order], [programs[index] for index in order])

    places = stretches([own.numel() for own in variables])
    rows = stretches([g.numel() for _, g, _ in programs] + [h.numel() for _, _, h in programs])
    steps = []
    for index, (program, reads), link in zip(order, cut.programs, cut.links):
        own_rows = np.append(rows[index], rows[len(followers) + index])
        passed_on = () if link is None else link.fragment.once(_variables_read)
        steps.append(ChainStep(program, reads, places[index], own_rows, link, passed_on))

    values, writes = cut.source
    source = Link(Fragment(ca.Function("source", [parameters, x], [values])), np.zeros(0, int), writes)
    return Links(tuple(steps), source, cut.size, np.zeros(0))


def _variables_read(link: Fragment) -> tuple[int, ...]:
    """Return the entries of y_t that a link reads. CasADi's sparsity follows every operand, even that of a floor."""
    return tuple(sorted(set(link.function.jac_sparsity(0, 1).get_col())))
