"""The follower of a model that has none; see `model/for_all/idle.py`."""

from collections.abc import Sequence

from sensbilevel.certify.site import Site
from sensbilevel.certify.stationarity.alone import by_own_rows
from sensbilevel.certify.stationarity.fit import Stationarity
from sensbilevel.lower.quadratic import Quadratic
from sensbilevel.solvers.solution import Solution


class Idle(Quadratic):
    """Its reply is always zero, and the leader does not see it."""

    def stationarity(self, site: Site, kkt_point: Solution, ties: Sequence[Solution]) -> Stationarity:
        return by_own_rows(site)
