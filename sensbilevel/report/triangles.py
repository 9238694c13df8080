"""Lines and areas that separate the corners of a triangulation into classes."""

import numpy as np

from sensbilevel.numerics.arrays import Array

_SWEEPS = 60  # So many times, each point of a line is moved along its side to smooth the line.
_CLEARANCE = 0.03  # A line keeps this share of a side away from either end of it.


def areas(corners: Array) -> Array:
    """Of triangles, given as (count, 3, 2)."""
    return np.abs(_cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])) / 2


def sides(triangles: Array) -> Array:
    """The pairs of points that the triangles' sides join, three rows to a triangle."""
    return triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def outline(points: Array, triangles: Array, crossed: Array) -> list[Array]:
    """The segments of the lines that cross these sides."""
    places = _crossings(points, triangles, crossed).reshape(-1, 3, 2)
    crossed = crossed.reshape(-1, 3)
    stars = (places[row, crossed[row]] for row in np.flatnonzero(crossed.sum(axis=1) > 1))
    return [np.array([end, ends.mean(axis=0)]) for ends in stars for end in ends]


def region(points: Array, triangles: Array, inside: Array) -> list[Array]:
    """Polygons that together cover the points `inside`, and no other."""
    ends = inside[sides(triangles)]
    crossed = ends[:, 0] != ends[:, 1]
    # Each triangle's corners, with the crossing on the following side after each.
    around = np.stack([points[triangles], _crossings(points, triangles, crossed).reshape(-1, 3, 2)], axis=2)
    kept = np.stack([inside[triangles], crossed.reshape(-1, 3)], axis=2)
    return [corners[own] for corners, own in zip(around, kept) if own.any()]


def _crossings(points: Array, triangles: Array, crossed: Array) -> Array:
    """Where on each side the line passes. Through the midpoints it would zigzag, so it is pulled taut."""
    edges, edge_of = np.unique(np.sort(sides(triangles), axis=1), axis=0, return_inverse=True)
    edge_of = edge_of.reshape(-1, 3)
    crossed = crossed.reshape(-1, 3)
    simple = crossed.sum(axis=1) == 2
    links = edge_of[simple][crossed[simple]].reshape(-1, 2)
    links = np.vstack([links, links[:, ::-1]])
    links = links[np.argsort(links[:, 0], kind="stable")]
    (first,) = (links[:-1, 0] == links[1:, 0]).nonzero()
    own = links[first, 0]
    before = links[first, 1]
    after = links[first + 1, 1]

    origins = points[edges[:, 0]]
    along = points[edges[:, 1]] - points[edges[:, 0]]
    shares = np.full(len(edges), 0.5)
    for _ in range(_SWEEPS):
        places = origins + shares[:, None] * along
        chord = places[after] - places[before]
        slant = _cross(along[own], chord)
        met = np.divide(_cross(places[before] - origins[own], chord), slant, out=shares[own], where=slant != 0)
        shares[own] = (shares[own] + np.clip(met, _CLEARANCE, 1 - _CLEARANCE)) / 2
    return (origins + shares[:, None] * along)[edge_of.ravel()]


def _cross(one: Array, other: Array) -> Array:
    return one[:, 0] * other[:, 1] - one[:, 1] * other[:, 0]
