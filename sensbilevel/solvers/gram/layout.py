"""Where the dense parts of M' D M and of C M lie, and what it costs to form them. It holds no values.

The letters are defined in this package's `__init__.py`.

The entries of z that belong to one column of a product form a *channel*, which is A times a few entries of u. The
entries of D between two channels give one dense *tile* of the Hessian, A' D A. So do those between a channel and v.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.graphs import component_labels
from sensbilevel.numerics.sizes import LARGEST_FACE, MOST_BLOCK_FILL, MOST_BLOCKS, MOST_HESSIAN_ENTRIES
from sensbilevel.symbolic.evaluation import Pattern
from sensbilevel.symbolic.products.form import ProductForm

# Costs are counted in the multiplications of a product of two dense matrices.
VECTOR_COST = 4  # A multiplication costs this in the product of a dense matrix with a vector, which waits for memory.
SPARSE_COST = 30  # It costs this in the product of a sparse matrix.
CALL_COST = 300_000  # A few calls of NumPy from Python cost this.


class Channel(NamedTuple):
    """The entries `z` of w, which are `matrix` times the entries `u` of u.

    Attributes:
        variables: The entries of v that it depends on.
        slope_varies: Whether its part of S may depend on p.
    """

    matrix: Array
    z: slice
    u: slice
    variables: Array
    slope_varies: bool


class Tile(NamedTuple):
    """The entries of D or C in the columns of the channel `right`, and in the rows of the channel `left`.

    If `left` is None, the rows are the `rows` of v or of C instead.

    Attributes:
        rows: The rows of the Hessian or Jacobian that the tile adds to. Its columns are the variables of `right`.
        places: The sparse matrix that holds the places of the entries among the nonzeros of D or C.
        varies: Whether the tile may depend on v, p or the multipliers.
    """

    left: int | None
    right: int
    rows: Array
    places: sp.csr_matrix
    varies: bool


class Layout:
    """The structure of one program in its product form.

    Attributes:
        hessian_tiles: Those on and above the diagonal of D. One that is off it counts with its transpose.
        sparse_entries: The places among the nonzeros of D of its part in v alone.
        blocks, singles: The variables of each diagonal block of the Hessian, and those that are coupled to no other.
        can_form, has_dense_blocks: Whether the Hessian fits in memory, and whether its blocks suit LAPACK.
        product_cost: The cost of a product with the Hessian.
    """

    def __init__(self, product_form: ProductForm) -> None:
        self.product_form = product_form
        D, C, S = product_form.patterns
        n = self.n = S.shape[1]
        self.channels = _channels(product_form, n)
        lengths = [n, *(len(channel.matrix) for channel in self.channels)]
        self._channel_of = np.repeat(np.arange(-1, len(self.channels)), lengths)  # It is -1 for an entry of v.

        self.hessian_tiles = self._tiles(D, self._channel_of[D.rows], product_form.varies[0])
        self.jacobian_tiles = self._tiles(C, np.full(len(C.rows), -1), product_form.varies[1])
        self.sparse_entries = np.flatnonzero((D.rows < n) & (D.columns < n))
        self.blocks, self.singles = self._diagonal_blocks()

        in_tiles = sum(self._entries(tile) for tile in self.hessian_tiles) + len(self.sparse_entries)
        in_blocks = sum(len(block) ** 2 for block in self.blocks)
        self.can_form = in_tiles <= MOST_HESSIAN_ENTRIES
        self.has_dense_blocks = (
            in_blocks <= min(MOST_HESSIAN_ENTRIES, MOST_BLOCK_FILL * in_tiles) and len(self.blocks) <= MOST_BLOCKS
        )
        if self.has_dense_blocks:
            self._locate_in_blocks()
        self._count_costs(in_blocks if self.has_dense_blocks else in_tiles)

    def suits_face(self, free: Array) -> bool:
        """Whether the Hessian is best formed on these free variables alone, as for a lasso of thousands of features."""
        count = int(free.sum())
        fits = count <= LARGEST_FACE and count * len(self._channel_of) <= MOST_HESSIAN_ENTRIES
        return fits and not self.has_dense_blocks

    def factor_costs(self, free: Array) -> tuple[float, float]:
        """The costs of factors on the free variables and of a solve with them. The first may be infinite."""
        if self.suits_face(free):
            count = int(free.sum())
            forming = count * (SPARSE_COST * len(self.product_form.patterns[0].rows) + count * len(self._channel_of))
            return self.product_cost + forming + count**3 / 3, CALL_COST + 2 * VECTOR_COST * count**2
        if not self.can_form:
            return math.inf, 0.0
        share = float(free.mean())
        entries = share**2 * self._factor_entries
        calls = CALL_COST * len(self.blocks)
        solve_cost = calls + 2 * VECTOR_COST * entries
        if not self.has_dense_blocks:
            return self._tile_cost + SPARSE_COST**2 * entries, solve_cost
        return self._tile_cost + calls + SPARSE_COST * entries + share**3 * self._cholesky_cost, solve_cost

    def _tiles(self, pattern: Pattern, lefts: Array, varies: Array) -> list[Tile]:
        """Group a matrix's nonzeros by the channels of their rows, which are `lefts`, and of their columns."""
        rights = self._channel_of[pattern.columns]
        keys = (lefts + 1) * len(self.channels) + rights
        # A column of a product that is free of v has no part in any derivative.
        moves = np.array([*(channel.variables.size > 0 for channel in self.channels), True])
        entries = np.flatnonzero((rights >= 0) & (lefts <= rights) & moves[lefts] & moves[rights])
        entries = entries[np.argsort(keys[entries], kind="stable")]
        starts = np.flatnonzero(np.diff(keys[entries], prepend=-1))
        tiles = []
        for first, last in pairwise([*starts, len(entries)]):
            own = entries[first:last]
            left = int(lefts[own[0]])
            right = int(rights[own[0]])
            channel = self.channels[right]
            tile_varies = bool(varies[own].any()) or channel.slope_varies
            if left < 0:
                rows, local_rows = np.unique(pattern.rows[own], return_inverse=True)
                height = len(rows)
            else:
                rows = self.channels[left].variables
                local_rows = pattern.rows[own] - self.channels[left].z.start
                height = len(self.channels[left].matrix)
                tile_varies |= self.channels[left].slope_varies
            local_columns = pattern.columns[own] - channel.z.start
            places = sp.csr_matrix((own, (local_rows, local_columns)), (height, len(channel.matrix)))
            tiles.append(Tile(None if left < 0 else left, right, rows, places, tile_varies))
        return tiles

    def _entries(self, tile: Tile) -> int:
        """The number of the Hessian's entries that a tile adds to."""
        count = len(tile.rows) * len(self.channels[tile.right].variables)
        return count if tile.left == tile.right else 2 * count

    def _diagonal_blocks(self) -> tuple[list[Array], Array]:
        D = self.product_form.patterns[0]
        heads = [D.rows[self.sparse_entries]]
        tails = [D.columns[self.sparse_entries]]
        for tile in self.hessian_tiles:  # A star links the variables of a tile with few edges.
            members = np.append(tile.rows, self.channels[tile.right].variables)
            heads.append(np.full(len(members), members[0]))
            tails.append(members)
        labels = component_labels(np.concatenate(heads), np.concatenate(tails), self.n)
        is_single = np.bincount(labels)[labels] == 1
        is_single[np.concatenate([np.zeros(0, int), *tails[1:]])] = False
        coupled = np.flatnonzero(~is_single)
        coupled = coupled[np.argsort(labels[coupled], kind="stable")]
        blocks = np.split(coupled, np.flatnonzero(np.diff(labels[coupled])) + 1) if coupled.size else []
        return blocks, np.flatnonzero(is_single)

    def _locate_in_blocks(self) -> None:
        """Lay the blocks out in one array, each row by row, and the singles' diagonal after them."""
        D = self.product_form.patterns[0]
        self.block_ends = np.cumsum([0, *(len(block) ** 2 for block in self.blocks)])
        self.block_of = np.zeros(self.n, int)
        self.position = np.zeros(self.n, int)  # of each variable within its block
        row_starts = np.zeros(self.n, int)
        for index, block in enumerate(self.blocks):
            self.block_of[block] = index
            self.position[block] = np.arange(len(block))
            row_starts[block] = self.block_ends[index] + len(block) * self.position[block]
        row_starts[self.singles] = self.block_ends[-1] + np.arange(len(self.singles))
        self.sparse_places = row_starts[D.rows[self.sparse_entries]] + self.position[D.columns[self.sparse_entries]]

    def _count_costs(self, factor_entries: int) -> None:
        D, _, S = self.product_form.patterns
        self.product_cost = CALL_COST + SPARSE_COST * (len(D.rows) + 2 * len(S.rows))
        for product in self.product_form.products:  # The matrix is read once for all columns of the operand.
            self.product_cost += CALL_COST + 2 * product.matrix.size * (VECTOR_COST + product.operand.size2())
        self._factor_entries = factor_entries
        self._cholesky_cost = sum(len(block) ** 3 / 3 for block in self.blocks)
        self._tile_cost = 0
        for tile in self.hessian_tiles:
            if tile.varies:  # The others are formed once.
                width = self.channels[tile.right].matrix.shape[1]
                left_size = 0 if tile.left is None else self.channels[tile.left].matrix.size
                self._tile_cost += CALL_COST + width * (SPARSE_COST * tile.places.nnz + left_size)


def _channels(product_form: ProductForm, n: int) -> list[Channel]:
    S = product_form.patterns[2]
    by_row = np.argsort(S.rows, kind="stable")
    row_starts = np.searchsorted(S.rows[by_row], np.arange(S.shape[0] + 1))
    channels = []
    z_start = n
    u_start = 0
    for product in product_form.products:
        height, width = product.matrix.shape
        for _ in range(product.operand.size2()):
            entries = by_row[row_starts[u_start] : row_starts[u_start + width]]
            z = slice(z_start, z_start + height)
            u = slice(u_start, u_start + width)
            varies = bool(product_form.varies[2][entries].any())
            channels.append(Channel(product.matrix, z, u, np.unique(S.columns[entries]), varies))
            z_start = z.stop
            u_start = u.stop
    return channels
