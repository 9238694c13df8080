"""Read-only copies of nested plain data."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

_ATOMS = frozenset({bool, int, float, str, type(None)})


class ReadOnlyDict(dict[Any, Any]):
    """A dict that refuses changes. Unlike a mapping proxy, it pickles and goes into `json.dumps`."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("A result is read-only. Change a copy made with dict(...).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


def read_only(value: Any) -> Any:
    """`value` with mappings as ReadOnlyDict, sequences and arrays as tuples, and NumPy's scalars as Python's."""
    if type(value) in _ATOMS or type(value) is ReadOnlyDict:
        return value
    if isinstance(value, Mapping):
        return ReadOnlyDict({key: item if type(item) in _ATOMS else read_only(item) for key, item in value.items()})
    if isinstance(value, np.ndarray | np.generic):
        return read_only(value.tolist())
    if isinstance(value, list | tuple):
        return tuple(item if type(item) in _ATOMS else read_only(item) for item in value)
    return value
