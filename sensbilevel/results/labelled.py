"""A variable's values as a pandas Series or DataFrame, with the kind of index that its names came in."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sensbilevel.certify.certificate import Certificate
from sensbilevel.errors import OptionError
from sensbilevel.model.alignment import variable_axes
from sensbilevel.model.arrays.index import restored
from sensbilevel.model.labels import Variable, find_variable


def labelled_value(variable: Variable, value: Any) -> Any:
    """Return a matrix as a DataFrame, and a vector or a scalar as a Series."""
    import pandas as pd

    if variable.scalar:
        return pd.Series([value], index=[variable.name], name=variable.name)
    indexes = _indexes(variable)
    if variable.shape:
        return pd.DataFrame(value, *indexes, copy=True)
    return pd.Series(value, indexes[0], name=variable.name, copy=True)


def labelled_cases(variable: Variable, declared: Sequence[Variable], certificate: Certificate) -> Any:
    """Return the values of a variable of a `for_all` in its worst cases, with the row numbers of `result.worst_cases`.

    Its name begins with that of the `for_all`, as do those of all the `declared` ones.
    """
    import pandas as pd

    rows = {}
    cases = [(evidence.name, case) for evidence in certificate.for_all for case in evidence.cases]
    for row, (owner, case) in enumerate(cases):
        values = {f"{owner}.{name}": value for name, value in (*case.values.items(), *case.recourse.items())}
        if variable.name.startswith(f"{owner}."):
            rows[row] = [values.get(entry, np.nan) for entry in _entries(variable, declared)]
    table = np.array(list(rows.values()), float).reshape(len(rows), variable.size)
    numbers = pd.Index(list(rows), dtype=int, name="case")
    if variable.scalar:
        return pd.Series(table[:, 0], numbers, name=variable.name)
    indexes = _indexes(variable)
    if not variable.shape:
        return pd.DataFrame(table, numbers, indexes[0])
    by_row = np.arange(variable.size).reshape(variable.shape, order="F").ravel()
    return pd.DataFrame(table[:, by_row], numbers, pd.MultiIndex.from_product(indexes))


def _entries(variable: Variable, declared: Sequence[Variable]) -> list[str]:
    """The names of its entries as a case spells them. The name of a single entry may have come with spaces."""
    if variable in declared:
        return [variable.entry(index) for index in range(variable.size)]
    whole = next(one for one in declared if find_variable([one], variable.name))
    return [whole.entry(variable.start - whole.start)]


def _indexes(variable: Variable) -> list[Any]:
    import pandas as pd

    lengths = variable.shape or (variable.size,)
    if not variable.names:
        return list(map(pd.RangeIndex, lengths))
    try:
        described = variable._indexes or [()] * len(lengths)
        indexes = list(map(restored, described, variable_axes(variable)))
        if tuple(map(len, indexes)) != lengths:
            raise ValueError("their number is wrong")
    except (TypeError, ValueError, IndexError) as error:
        raise OptionError(
            f"The labels of {variable.name!r} cannot be restored: {error}. result[{variable.name!r}] has its values."
        ) from None
    return indexes
