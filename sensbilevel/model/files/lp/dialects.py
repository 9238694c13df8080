"""What the programs that write an LP file change in a model, and what that means for its AUX file.

The format has no row with two limits, and not every dialect has a constant term. So writers add columns, or split
rows. They also lose the order of the columns. An AUX file that was made for the model knows of none of this.
"""

import re
import warnings
from itertools import compress, pairwise
from pathlib import Path

import numpy as np

from sensbilevel.errors import ModelError, suggestion
from sensbilevel.model.files.mps.aux_file import AuxFile
from sensbilevel.model.files.mps.levels import Instance
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import linear_program

_CONSTANT_COLUMNS = ("Constant", "ONE_VAR_CONSTANT")  # Gurobi's and Pyomo's
_GLPK_SLACK = re.compile(r"~r_\d+")
_NAMED_SLACK = re.compile(r"(?:MPS_)?Rg(.+)")  # CPLEX and Gurobi name it after its row.
# The names of the two halves of a row, as Pyomo, SCIP and HiGHS write them.
_HALVES = (("r_l_(.*)", "r_u_{}"), ("(.*)_lhs", "{}_rhs"), ("(.*)lo", "{}up"))
_NUMBERED = re.compile(r"(\D*)(\d{1,9})\D?")


def as_modelled(instance: Instance, aux: AuxFile, path: Path) -> Instance:
    """Return the instance without the columns that a writer added, after the checks that only an LP file needs."""
    _check_halves(instance, aux)
    added = _added_columns(instance)
    if aux.gives_indices(instance.whole.columns, instance.whole.rows):
        doubt = _shifted_index(instance, added) or _index_out_of_order(instance, added)
        if doubt:
            warnings.warn(
                f"{aux.path} gives indices, and these count the columns as they first appear in {path.name}. {doubt} "
                "If that is not meant, give names in the AUX file.",
                stacklevel=2,
            )
    _warn_of_unused(instance, path)
    added &= ~instance.follower_columns
    return _without(instance, added) if added.any() else instance


def _added_columns(instance: Instance) -> Array:
    """Return a mask of the slacks of ranged rows and of the columns for constants.

    Such a slack must not be left to the leader, who would then choose the value of a follower's row.
    """
    whole = instance.whole
    program = whole.program
    by_column = program.A.tocsc()
    lower, upper = program.bounds
    row_lower, row_upper = program.row_limits
    added = np.zeros(program.size, bool)
    for column in np.flatnonzero(~program.integer).tolist():
        name = whole.columns[column]
        rows = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]]
        if name in _CONSTANT_COLUMNS:
            added[column] = lower[column] == upper[column] == 1
        elif len(rows) == 1 and row_lower[rows[0]] == row_upper[rows[0]] and not program.c[column]:
            added[column] = lower[column] <= upper[column] and _is_slack_of(name, whole.rows[rows[0]])
    return added


def _is_slack_of(column: str, row: str) -> bool:
    named = _NAMED_SLACK.fullmatch(column)
    # CPLEX puts _ before a name that begins with an e.
    return bool(_GLPK_SLACK.fullmatch(column) or (named and named[1].lstrip("_") == row.lstrip("_")))


def _without(instance: Instance, added: Array) -> Instance:
    """Take columns out, each of which is fixed or in one row only. The rows' limits widen by what they could add."""
    whole = instance.whole
    program = whole.program
    lower, upper = program.bounds
    row_lower, row_upper = (np.array(side) for side in program.row_limits)
    entries = program.A.tocoo()
    chosen = added[entries.col]
    for row, column, value in zip(entries.row[chosen], entries.col[chosen], entries.data[chosen]):
        least, most = sorted((value * lower[column], value * upper[column]))
        row_lower[row] -= most
        row_upper[row] -= least
    kept = ~added
    smaller = linear_program(
        c=program.c[kept],
        A=program.A[:, kept],
        limits=program.bounds.at(kept).followed_by(Limits(row_lower, row_upper)),
        integer=program.integer[kept],
        constant=program.constant + program.c[added].sum(),  # Those with a cost are held at 1.
    )
    return instance._replace(
        whole=whole._replace(program=smaller, columns=list(compress(whole.columns, kept))),
        follower_columns=instance.follower_columns[kept],
        follower_cost=instance.follower_cost[kept],
    )


def _check_halves(instance: Instance, aux: AuxFile) -> None:
    """Refuse an AUX file that gives the follower one half of a ranged row. It was made before the row was split."""
    A = instance.whole.program.A
    for row, (first, second) in enumerate(pairwise(instance.whole.rows)):
        if instance.follower_rows[row] == instance.follower_rows[row + 1]:
            continue
        for pattern, other_half in _HALVES:
            stem = re.fullmatch(pattern, first)
            if stem and second == other_half.format(stem[1]) and not (A[row] != A[row + 1]).nnz:
                raise ModelError(
                    f"{aux.path} gives the follower only one of the rows {first!r} and {second!r}, which are the "
                    "halves of one ranged row. Count them as two and list both or, if that is meant, rename one."
                )


def _shifted_index(instance: Instance, added: Array) -> str:
    """Return a sentence on the first added column if an index of the follower's counts it, and otherwise nothing."""
    first = int(added.argmax())
    if not added.any() or not instance.follower_columns[first:].any():
        return ""
    return f"They include {instance.whole.columns[first]!r}, which the file's writer added, as column {first}."


def _index_out_of_order(instance: Instance, added: Array) -> str:
    """Return a sentence if the columns are named x1, x2 and so on, and an index means another column in that order."""
    names = instance.whole.columns
    numbered = [_NUMBERED.fullmatch(name) for name in compress(names, ~added)]
    found = [one for one in numbered if one]
    if len(found) < len(numbered) or len({one[1] for one in found}) > 1:
        return ""
    in_model_order = [one[0] for one in sorted(found, key=lambda one: int(one[2]))]
    for index in np.flatnonzero(instance.follower_columns).tolist():
        if names[index] != in_model_order[index]:
            return f"So column {index} is {names[index]!r}, and not {in_model_order[index]!r}."
    return ""


def _warn_of_unused(instance: Instance, path: Path) -> None:
    """Warn of a leader's column that has no effect. A misspelt name among the bounds or the integers makes one."""
    whole = instance.whole
    unused = [whole.columns[column] for column in whole.only_declared if not instance.follower_columns[column]]
    if unused:
        hint = suggestion(unused[0], (name for name in whole.columns if name != unused[0]))
        warnings.warn(
            f"{path}: {unused[0]!r} is in no row and no objective, so what is said of it has no effect. {hint}".strip(),
            stacklevel=2,
        )
