"""Follow a few local minima of each of many blocks as x moves, with arrays in place of a loop over the blocks."""

from typing import NamedTuple

import numpy as np

from sensbilevel.follower.follower import TIE, ScaledFollower
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import DISTINCT, GAIN, ROUNDING
from sensbilevel.solvers.blocks.descents import are_usable, descend_each, solution_at
from sensbilevel.solvers.blocks.partition import Group
from sensbilevel.solvers.search.samples import CAUTIOUS, NOISY, QUICK
from sensbilevel.solvers.solution import Solution
from sensbilevel.solvers.sqp.instances import Instances, values_of
from sensbilevel.solvers.sqp.lockstep import Ends

BRANCHES = 3  # So many local minima are followed in each nonconvex block.
BORROWED_STARTS = 6  # A search also tries so many places of other blocks' minima, which about doubles its cost.
SAME_WELL = 0.02  # A block needs no such start if it has a minimum within this share of its box.


class _Minima(NamedTuple):
    """Local minima of the blocks of a group. A minimum's owner is the row of its block in the group."""

    owners: Array
    ends: Ends

    def at(self, rows: Array) -> "_Minima":
        return _Minima(self.owners[rows], Ends(*(array[rows] for array in self.ends)))

    def followed_by(self, other: "_Minima") -> "_Minima":
        return _Minima(np.append(self.owners, other.owners), Ends(*map(np.concatenate, zip(self.ends, other.ends))))

    def firsts(self) -> Array:
        """Return the row of each owner's first minimum. The owners must be in ascending order."""
        return np.flatnonzero(np.diff(self.owners, prepend=-1))


class Branches:
    """The local minima that one run follows, for a nonconvex follower of many blocks. All is in scaled units."""

    def __init__(self, follower: ScaledFollower) -> None:
        self._follower = follower
        self._programs = follower.search.programs
        self._groups = [_GroupBranches(follower, group) for group in self._programs.blocks.groups]

    def forget(self) -> None:
        """Start the next solve from its y, and not from the minima so far."""
        for group in self._groups:
            group.minima = None

    def solution(self, x: Array, y: Array, search: bool, sample: bool) -> Solution | None:
        """Return the best reply that is found at x, or None if a block has none.

        With `search`, new descents start from the best samples, and the leader chooses anew among tied minima. With
        `sample`, a descent starts where a sample beats a block's minima. The first solve always searches.
        """
        programs = self._programs
        search = search or self._groups[0].minima is None
        solution = Solution(y.copy(), np.inf, np.zeros(len(programs.limits.lower)), 0.0, "optimal")
        for branches, instances in zip(self._groups, programs.instances(x)):
            best = branches.follow(instances, y, search, sample)
            if best is None:
                return None
            programs.write(solution, branches.group, *best)
        if search:
            self._favour_the_leader(solution, x)
        solution.value = programs.whole.values(solution.v, x)[0]
        return solution

    def _favour_the_leader(self, solution: Solution, x: Array) -> None:
        """Take each tied minimum that is better for the leader, and put it first, where later solves keep it."""
        least_cost = self._follower.scaled.leader_cost(x, solution.v)
        for branches in self._groups:
            minima = branches.minima
            assert minima is not None
            firsts = minima.firsts()[minima.owners]
            order = np.arange(len(firsts))
            is_tied = (minima.ends.values <= minima.ends.values[firsts] + TIE) & (order != firsts)
            for row in np.flatnonzero(is_tied).tolist():
                y = solution.v.copy()
                y[branches.group.variables[minima.owners[row]]] = minima.ends.v[row]
                cost = self._follower.scaled.leader_cost(x, y)
                if cost < least_cost:
                    least_cost = cost
                    self._programs.write(solution, branches.group, *minima.at(np.array([row])))
                    order[[firsts[row], row]] = order[[row, firsts[row]]]
            branches.minima = minima.at(order)


class _GroupBranches:
    """The minima of the blocks of one group, by owner, and each owner's best first."""

    def __init__(self, follower: ScaledFollower, group: Group) -> None:
        self.group = group
        self.minima: _Minima | None = None
        self._suspect: int | None = None  # the row of a block that had no minimum
        self._search = follower.search
        self._searches = [follower.search.parts[index].search for index in group.members]
        self._seem_convex = np.zeros(len(group.members), bool)
        self._samples = np.array([search.samples(QUICK)[0] for search in self._searches])

    def follow(self, instances: Instances, y: Array, search: bool, sample: bool) -> _Minima | None:
        """Return each block's best minimum, found as `Branches.solution` describes, or None if a block has none."""
        if not self._has_reply_again(instances, y):
            return None
        if search:
            members = self.group.members.tolist()
            self._seem_convex = np.array([self._search.seems_convex(*pair) for pair in zip(members, instances.p)])
        self.minima = self._continued(instances, y)
        self._suspect = self._first_without_minimum(self.minima)
        if not self._has_reply_again(instances, y):
            return None

        values, is_global = self._best_values(self.minima)
        is_searched = ~is_global & (search | (values == np.inf))
        is_sampled = sample & ~is_global & ~is_searched
        searched = np.flatnonzero(is_searched)
        self.minima = self._with_new_descents(instances, self.minima, values, searched, np.flatnonzero(is_sampled))
        if search:
            self.minima = self._with_minima_of_others(instances, self.minima, searched)
        self._suspect = self._first_without_minimum(self.minima)
        if self._suspect is not None:
            return None
        return self.minima.at(self.minima.firsts())

    def _continued(self, instances: Instances, y: Array) -> _Minima:
        """Descend from each minimum at the last x. A block that has none starts from y."""
        owners = np.arange(len(self.group.members))
        starts = y[self.group.variables]
        lam = np.zeros(self.group.entries.shape)
        if self.minima is not None:
            is_lost = ~np.isin(owners, self.minima.owners)
            owners = np.append(self.minima.owners, owners[is_lost])
            starts = np.vstack([self.minima.ends.v, starts[is_lost]])
            lam = np.vstack([self.minima.ends.multipliers, lam[is_lost]])
        return _best_apart(self._descend(instances, owners, starts, lam))

    def _first_without_minimum(self, minima: _Minima) -> int | None:
        """Return the row of the first block that owns none of these minima, if there is such a block."""
        count = len(self.group.members)
        if len(minima.firsts()) == count:
            return None
        return int(np.setdiff1d(np.arange(count), minima.owners)[0])

    def _best_values(self, minima: _Minima) -> tuple[Array, Array]:
        """Return each block's least value, or infinity, and whether convexity seems to make that global."""
        count = len(self.group.members)
        best = minima.at(minima.firsts())
        values = np.full(count, np.inf)
        values[best.owners] = best.ends.values
        is_global = np.zeros(count, bool)
        is_global[best.owners] = (best.ends.statuses == "optimal") & self._seem_convex[best.owners]
        return values, is_global

    def _with_new_descents(
        self, instances: Instances, minima: _Minima, values: Array, searched: Array, sampled: Array
    ) -> _Minima:
        """Descend from new starts in the `searched` blocks, and from a sample below `values` in the `sampled` ones."""
        owners, starts = self._better_samples(instances, sampled, values)
        new_starts = [self._searches[row].starts(instances.p[row], QUICK) for row in searched]
        owners = np.append(owners, np.repeat(searched, np.array([len(own) for own in new_starts], int)))
        if not owners.size:
            return minima
        starts = np.vstack([starts, *(start for own in new_starts for start in own)])
        return _best_apart(minima.followed_by(self._descend(instances, owners, starts)))

    def _with_minima_of_others(self, instances: Instances, minima: _Minima, rows: Array) -> _Minima:
        """Let these blocks descend from a few far-apart places at which other blocks have minima.

        A quick search misses a narrow well in some blocks of every hundred, but as a rule finds it in others.
        """
        low = self._samples.min(axis=1)
        widths = np.maximum(self._samples.max(axis=1) - low, DISTINCT)
        known = (minima.ends.v - low[minima.owners]) / widths[minima.owners]
        if not (rows.size and len(known)):
            return minima
        owners = []
        starts = []
        distances = np.abs(known - np.median(known, axis=0)).max(axis=1)
        for _ in range(BORROWED_STARTS):
            place = known[distances.argmax()]
            from_place = np.abs(known - place).max(axis=1)
            distances = np.minimum(distances, from_place)
            others = np.setdiff1d(rows, minima.owners[from_place < SAME_WELL])
            owners.append(others)
            starts.append(low[others] + place * widths[others])
        if not sum(map(len, owners)):
            return minima
        return _best_apart(minima.followed_by(self._descend(instances, np.concatenate(owners), np.vstack(starts))))

    def _has_reply_again(self, instances: Instances, y: Array) -> bool:
        """Search the block that was last seen without a minimum, if there is one, and say whether it has one now.

        A search that finds nothing is slow, and one such block settles that x is outside the follower's domain.
        """
        row = self._suspect
        if row is not None:
            search = self._searches[row]
            p = instances.p[row]
            if not (search.minima(p, [y[self.group.variables[row]]]) or search.minima(p, search.starts(p, QUICK))):
                return False
        self._suspect = None
        return True

    def _descend(self, instances: Instances, owners: Array, starts: Array, lam: Array | None = None) -> _Minima:
        if lam is None:
            lam = np.zeros((len(owners), self.group.entries.shape[1]))
        ends = descend_each(self.group.form, instances.at(owners), starts, lam, CAUTIOUS)
        distances = np.abs(ends.v - self._search.centre[self.group.variables[owners]])
        for row in np.flatnonzero((distances > NOISY).any(axis=1)).tolist():
            owner = owners[row]
            ends.values[row] = self._searches[owner].denoised(instances.p[owner], solution_at(ends, row)).value
        return _Minima(owners, ends).at(np.flatnonzero(are_usable(ends)))

    def _better_samples(self, instances: Instances, rows: Array, values: Array) -> tuple[Array, Array]:
        """Return those of the rows that have a feasible sample below their value, and the best such sample of each."""
        samples = self._samples[rows]
        count, sample_count, n = samples.shape
        owners = np.repeat(rows, sample_count)
        found, of_rows = values_of(self.group.form, instances, owners, samples.reshape(-1, n))
        is_feasible = ((of_rows >= instances.lower[0, n:]) & (of_rows <= instances.upper[0, n:])).all(axis=1)
        found = np.where(is_feasible & ~np.isnan(found), found, np.inf).reshape(count, sample_count)
        is_better = found.min(axis=1) < values[rows] - GAIN
        return rows[is_better], samples[np.arange(count), found.argmin(axis=1)][is_better]


def _best_apart(minima: _Minima) -> _Minima:
    """Keep each owner's best end, and its next few distinct optimal ones. Ties stay in their order."""
    owners = minima.owners
    ends = minima.ends
    if (np.diff(owners) > 0).all():
        return minima
    is_optimal = ends.statuses == "optimal"
    ranks = ends.values - 10 * ROUNDING * is_optimal
    least = np.full(owners.max() + 1, np.inf)
    np.minimum.at(least, owners, ranks)
    ranks = np.where(is_optimal & (ranks <= least[owners] + TIE), -np.inf, ranks)

    order = np.lexsort((ranks, owners))
    candidates = order
    is_kept = np.zeros(len(owners), bool)
    for _ in range(BRANCHES):
        is_first = np.diff(owners[candidates], prepend=-1) > 0
        is_kept[candidates[is_first]] = True
        leaders = candidates[is_first][np.cumsum(is_first) - 1]
        is_apart = (np.abs(ends.v[candidates] - ends.v[leaders]) > DISTINCT).any(axis=1)
        candidates = candidates[is_apart & is_optimal[candidates]]
    return minima.at(order[is_kept[order]])
