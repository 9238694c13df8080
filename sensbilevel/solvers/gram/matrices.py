"""The Hessian M' D M and the Jacobian C M at one point. Nothing is formed until it is asked for.

The letters are defined in this package's `__init__.py`.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.solvers.gram.layout import Layout, Tile
from sensbilevel.symbolic.evaluation import Pattern

PRODUCTS_PER_VERIFICATION = 200  # The solve that verifies one point takes up to about so many Hessian products.


class Slopes:
    """The matrix M = dw/dv, for given nonzeros of S."""

    def __init__(self, layout: Layout, nonzeros: Array) -> None:
        self.layout = layout
        self.nonzeros = nonzeros
        self._S = layout.product_form.patterns[2](nonzeros).tocsr()
        self._S_transpose = self._S.T
        self._of_channels: dict[int, Array | None] = {}

    def times(self, direction: Array) -> Array:
        """Return M direction."""
        u = self._S @ direction
        parts = [direction]
        first = 0
        for matrix, columns in self._products:
            last = first + columns * matrix.shape[1]
            parts.append((u[first:last].reshape(columns, -1) @ matrix.T).ravel())
            first = last
        return np.concatenate(parts)

    def transpose_times(self, weights: Array) -> Array:
        """Return M' weights."""
        n = self.layout.n
        parts = []
        first = n
        for matrix, columns in self._products:
            last = first + columns * len(matrix)
            parts.append((weights[first:last].reshape(columns, -1) @ matrix).ravel())
            first = last
        return weights[:n] + self._S_transpose @ np.concatenate(parts)

    def columns(self, variables: Array) -> Array:
        """Return these columns of M."""
        M = np.zeros((self.layout.product_form.patterns[0].shape[0], len(variables)))
        M[variables, np.arange(len(variables))] = 1.0
        S = self._S[:, variables]
        for channel in self.layout.channels:
            slope = S[channel.u]
            used = np.flatnonzero(np.diff(slope.indptr))
            M[channel.z] = channel.matrix[:, used] @ slope[used]
        return M

    def squares_times(self, weights: Array) -> Array:
        """Return the diagonal of M' diag(weights) M, as if each variable entered one entry of each channel's u."""
        parts = [np.einsum("i,ij,ij->j", weights[one.z], one.matrix, one.matrix) for one in self.layout.channels]
        return weights[: self.layout.n] + self._S_transpose.power(2) @ np.concatenate(parts)

    def in_variables(self, in_u: Array, index: int) -> Array:
        """Turn a matrix with a column for each entry of a channel's u into one with a column for each variable."""
        if index not in self._of_channels:
            channel = self.layout.channels[index]
            slope = self._S[channel.u][:, channel.variables]
            size = len(channel.variables)
            is_identity = slope.shape == (size, size) and slope.nnz == size and (slope.diagonal() == 1).all()
            self._of_channels[index] = None if is_identity else slope
        slope = self._of_channels[index]
        return in_u if slope is None else in_u @ slope

    @cached_property
    def _products(self) -> list[tuple[Array, int]]:
        return [(product.matrix, product.operand.size2()) for product in self.layout.product_form.products]

    def tile(self, tile: Tile, nonzeros: Array) -> Array:
        """Form a tile from the nonzeros of D or C."""
        clock.check()
        channels = self.layout.channels
        places = tile.places
        weights = sp.csr_matrix((nonzeros[places.data], places.indices, places.indptr), places.shape)
        values = weights @ channels[tile.right].matrix
        if tile.left is not None:
            values = self.in_variables(values.T @ channels[tile.left].matrix, tile.left).T
        return self.in_variables(values, tile.right)


class GramHessian:
    """The Hessian of the Lagrangian, in scaled units: diag(units) M' D M diag(units).

    `constant_tiles` holds the tiles that do not vary, by their index. It is filled here, and shared by all points of
    one formulation.
    """

    def __init__(self, slopes: Slopes, nonzeros: Array, units: Array, constant_tiles: dict[int, Array]) -> None:
        self.layout = slopes.layout
        self.slopes = slopes
        self.nonzeros = nonzeros
        self.units = units
        self._pattern = self.layout.product_form.patterns[0]
        self._constant_tiles = constant_tiles

    def __matmul__(self, direction: Array) -> Array:
        slopes = self.slopes
        return self.units * slopes.transpose_times(self.D @ slopes.times(self.units * direction))

    @cached_property
    def D(self) -> sp.csr_matrix:
        """The Hessian in w. It is symmetric, and a product by rows is the faster one."""
        pattern = self._pattern
        return sp.csr_matrix((self.nonzeros, pattern.rows, pattern.starts), pattern.shape)

    @cached_property
    def rough_diagonal(self) -> Array:
        """The part of the diagonal that comes from D's own. For a sum of losses of one sample each, that is all."""
        return self.units**2 * self.slopes.squares_times(self.D.diagonal())

    @cached_property
    def _tiles(self) -> list[tuple[Array, Array, Array]]:
        """The rows, the columns and the values of each tile on either side of the diagonal, without the units."""
        tiles = []
        for index, tile in enumerate(self.layout.hessian_tiles):
            values = self._constant_tiles.get(index)
            if values is None:
                values = self.slopes.tile(tile, self.nonzeros)
                if not tile.varies:
                    self._constant_tiles[index] = values
            columns = self.layout.channels[tile.right].variables
            tiles.append((tile.rows, columns, values))
            if tile.left != tile.right:
                tiles.append((columns, tile.rows, values.T))
        return tiles

    @cached_property
    def blocks(self) -> tuple[list[Array], Array]:
        """The dense diagonal blocks and the diagonal entries of the singles, both without the units."""
        layout = self.layout
        storage = np.zeros(layout.block_ends[-1] + len(layout.singles))
        storage[layout.sparse_places] = self.nonzeros[layout.sparse_entries]
        *parts, singles = np.split(storage, layout.block_ends[1:])
        blocks = [part.reshape(len(block), -1) for part, block in zip(parts, layout.blocks)]
        for rows, columns, values in self._tiles:
            blocks[layout.block_of[rows[0]]][_grid(layout.position[rows], layout.position[columns])] += values
        return blocks, singles

    def on_face(self, variables: Array) -> Array:
        """The dense matrix of these rows and columns, without the units."""
        M = self.slopes.columns(variables)
        return M.T @ (self.D @ M)

    @property
    def has_cheap_blocks(self) -> bool:
        """Whether a test of one point can afford to form and factorise the blocks."""
        layout = self.layout
        cost, _ = layout.factor_costs(np.ones(layout.n, bool))
        return layout.has_dense_blocks and cost <= PRODUCTS_PER_VERIFICATION * layout.product_cost

    def magnitudes_times(self, sizes: Array) -> Array:
        """Return |H| sizes for nonnegative sizes or, where the entries of H are expensive, an estimate from below."""
        if not self.has_cheap_blocks:
            return np.maximum(np.abs(self @ sizes), self.rough_diagonal * sizes)
        blocks, diagonal = self.blocks
        singles = self.layout.singles
        sizes = self.units * sizes
        product = np.zeros(len(sizes))
        product[singles] = np.abs(diagonal) * sizes[singles]
        for variables, block in zip(self.layout.blocks, blocks):
            product[variables] = np.abs(block) @ sizes[variables]
        return self.units * product

    @cached_property
    def explicit(self) -> sp.csc_matrix:
        """The whole matrix."""
        matrix = _assembled(self._pattern, self.nonzeros, self.layout.sparse_entries, self._tiles, (self.layout.n,) * 2)
        return _scaled(matrix, self.units, self.units)


def jacobian(slopes: Slopes, nonzeros: Array, row_units: Array, v_units: Array) -> sp.csc_matrix:
    """The rows' Jacobian C M in scaled units, from the nonzeros of C."""
    layout = slopes.layout
    pattern = layout.product_form.patterns[1]
    tiles = [
        (tile.rows, layout.channels[tile.right].variables, slopes.tile(tile, nonzeros))
        for tile in layout.jacobian_tiles
    ]
    in_v = np.flatnonzero(pattern.columns < layout.n)
    matrix = _assembled(pattern, nonzeros, in_v, tiles, (len(row_units), layout.n))
    return _scaled(matrix, 1 / row_units, v_units)


def _grid(rows: Array, columns: Array) -> tuple:
    """The index of these rows and columns, which are ascending. Slices are far faster than lists, where they serve."""
    if rows[-1] - rows[0] == len(rows) - 1 and columns[-1] - columns[0] == len(columns) - 1:
        return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    return np.ix_(rows, columns)


def _assembled(
    pattern: Pattern, nonzeros: Array, entries: Array, tiles: list[tuple[Array, Array, Array]], shape: tuple[int, ...]
) -> sp.csc_matrix:
    """The sum of these `entries` of a sparse matrix, and of the tiles."""
    values = np.concatenate([np.zeros(0), *(tile.ravel() for _, _, tile in tiles)])
    no_index = np.zeros(0, np.int32)
    rows = np.concatenate([no_index, *(np.repeat(rows, len(columns)) for rows, columns, _ in tiles)])
    columns = np.concatenate([no_index, *(np.tile(columns, len(rows)) for rows, columns, _ in tiles)])
    dense_part = sp.csc_matrix((values, (rows, columns)), shape)
    return dense_part + sp.csc_matrix((nonzeros[entries], (pattern.rows[entries], pattern.columns[entries])), shape)


def _scaled(matrix: sp.csc_matrix, row_factors: Array, column_factors: Array) -> sp.csc_matrix:
    """Multiply the rows and the columns of a matrix by these factors, in place."""
    matrix.data *= row_factors[matrix.indices] * np.repeat(column_factors, np.diff(matrix.indptr))
    return matrix
