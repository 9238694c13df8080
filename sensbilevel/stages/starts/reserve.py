"""Keep a verified point in reserve, for a run that may not end within the time limit."""

from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock

CHECKPOINTS = (0.6, 0.2)  # An iterate is verified when these shares of the time are left.


class Reserve:
    """Verifies an iterate at each checkpoint, unless the pool has a verified point by then.

    A solve that ends well within its limit never pays for this. It uses only the judge's engines, so the run goes on as
    it would have, and the point counts only if the time does run out.

    Attributes:
        point: the best verified (x, y), or None.
    """

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._checkpoints = [share * clock.remaining() for share in CHECKPOINTS]
        self._suitable: tuple[Array, Array] | None = None  # The last iterate at which the leader's rows held.
        self.point: tuple[Array, Array] | None = None

    def watch(self, x: Array, y: Array, suits_leader: bool) -> None:
        """Hear of an iterate."""
        if suits_leader:
            self._suitable = x, y
        if not self._checkpoints or clock.remaining() > self._checkpoints[0]:
            return
        self._checkpoints = [left for left in self._checkpoints if left < clock.remaining()]
        if not self._pool.has_verified_point:
            self._verify(*(self._suitable or self._pool.start))

    def _verify(self, x: Array, y: Array) -> None:
        pool = self._pool
        if not pool.verifier.passes(x, y):  # The reply may be that of a regularised follower.
            exact = pool.evaluate(x, y).feasible_point
            if exact is None or not pool.verifier.passes(exact.x, exact.y):
                return
            x = exact.x
            y = exact.y
        if self.point is None or pool.value(x, y) < pool.value(*self.point):
            self.point = x, y
