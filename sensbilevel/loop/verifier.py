"""The certificates of points, and other expensive results, each of which is computed once."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol, TypeVar

from sensbilevel.analysis.structure import Structure
from sensbilevel.certify.certificate import Certificate
from sensbilevel.loop.settings import Settings
from sensbilevel.lower.verification import certify
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import EXACT, TOLERANCE
from sensbilevel.runtime import clock

Value = TypeVar("Value")


class Memo(dict[Hashable, Any]):
    """The results of expensive steps. Those of a start depend on their key alone, so workers may fill them in ahead."""

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Return the result under this key, and compute it if there is none."""
        if key not in self:
            clock.check()
            self[key] = compute()
        return self[key]


class Scrutiny(Protocol):
    """A test of a point besides those of the two levels, such as the search for the worst case of a `for_all`."""

    def __call__(self, certificate: Certificate, x: Array, y: Array, prove: bool) -> Certificate:
        """Return the certificate of the point with this test's verdict added. With `prove`, spend more on a proof."""


class Verifier:
    """The certificates of one solve. A stage may ask for one, to decide what to try next."""

    def __init__(
        self, structure: Structure, settings: Settings, memo: Memo, scrutinies: Sequence[Scrutiny] = ()
    ) -> None:
        self._scrutinies = scrutinies
        self._problem = structure.problem
        self._space = structure.workspace
        self._stance = settings.attitude.stance
        self._memo = memo
        can_be_polished = settings.polish and structure.kind.has_slopes
        self.tolerance = settings.attitude.finest_tolerance if can_be_polished else TOLERANCE

    def certificate(self, x: Array, y: Array) -> Certificate:
        """Return the certificate of a point in the user's units. One that breaks a row gets no follower's gap."""
        return self._memo.once(_key(x, y), lambda: self._certify(x, y, self.tolerance, thorough=False))

    def passes(self, x: Array, y: Array) -> bool:
        """Return whether the point is bilevel-feasible. One that plainly breaks a row needs no certificate."""
        scaled_x, scaled_y = self._space.scaled.from_user(x, y)
        roundoff = EXACT * max(max_norm(scaled_x), max_norm(scaled_y))
        if not self._space.violation(scaled_x, scaled_y) <= TOLERANCE + roundoff:
            return False
        return self.certificate(x, y).feasible

    def global_certificate(self, x: Array, y: Array, tolerance: float) -> Certificate:
        """Return the certificate by global solves, as of the follower. It replaces the earlier one."""
        certificate = self._certify(x, y, tolerance, thorough=True)
        self._memo[_key(x, y)] = certificate
        return certificate

    def _certify(self, x: Array, y: Array, tolerance: float, thorough: bool) -> Certificate:
        certificate = certify(self._problem, x, y, tolerance, search=thorough, prove=thorough, stance=self._stance)
        return self.scrutinised(certificate, x, y, prove=thorough)

    def scrutinised(self, certificate: Certificate, x: Array, y: Array, prove: bool = False) -> Certificate:
        """Return a certificate of the two levels with the verdicts of the plan's scrutinies added."""
        for scrutiny in self._scrutinies:
            certificate = scrutiny(certificate, x, y, prove)
        return certificate


def _key(x: Array, y: Array) -> Hashable:
    return "certificate", x.tobytes(), y.tobytes()
