"""The connected components of a graph that is given by its edges."""

import numpy as np

from sensbilevel.numerics.arrays import Array


def component_labels(heads: Array, tails: Array, size: int) -> Array:
    """Label each of `size` nodes with its component, counted from 0. Edge i joins `heads[i]` and `tails[i]`."""
    import scipy.sparse as sp  # Loading most models does without SciPy.
    from scipy.sparse.csgraph import connected_components

    edges = sp.coo_matrix((np.ones(len(heads)), (heads, tails)), (size, size))
    return connected_components(edges, directed=False)[1]
