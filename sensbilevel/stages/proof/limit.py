"""A limit on the work of every proof within a block, for a caller that solves many problems and needs each to end."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_nodes: ContextVar[float] = ContextVar("nodes", default=math.inf)


def node_limit() -> float:
    """Return the number of nodes that one proof may take."""
    return _nodes.get()


@contextmanager
def limited_proofs(nodes: float) -> Iterator[None]:
    """Within the block, a proof ends with an open gap after so many nodes."""
    token = _nodes.set(nodes)
    try:
        yield
    finally:
        _nodes.reset(token)
