"""The leader's stationarity at a bilevel-feasible point, with the sign rules of Scheel and Scholtes."""

from sensbilevel.certify.stationarity.fit import STATIONARY as STATIONARY
