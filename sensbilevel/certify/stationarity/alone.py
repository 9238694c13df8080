"""Stationarity of a leader whose functions do not hold y. It needs no sensitivities, so it stays sparse at any size."""

import numpy as np
import scipy.sparse as sp

from sensbilevel.certify.site import Site
from sensbilevel.certify.stationarity.fit import Stationarity, fit_multipliers, suitable_fit


def by_own_rows(site: Site) -> Stationarity:
    """Test the leader's own KKT conditions in its continuous variables."""
    statement = site.statement
    n = statement.n
    size = len(site.point)
    units = site.units.entries
    rows = slice(statement.leader_row_count)
    jacobian = statement.pattern(site.at.entries).tocsr()[rows, :n]
    scaled = sp.diags(1 / units[size:][rows]) @ jacobian @ sp.diags(units[:n])
    normals = sp.vstack([sp.identity(n), scaled], "csr")
    gradient = site.at.leader_slope[:n] * units[:n] / site.units.F

    at_lower, at_upper = site.active_among(statement.of_leader)
    active = np.flatnonzero(at_lower | at_upper)
    is_continuous = ~statement.integer[:n]
    normals = normals[active] @ sp.diags(1.0 * is_continuous)
    fit = suitable_fit(len(active))
    found = fit_multipliers(site, gradient * is_continuous, normals, at_upper[active], at_lower[active], fit)
    if found is None:
        return Stationarity()
    multipliers = np.zeros(len(at_lower))
    multipliers[active] = found
    of_follower = np.zeros(2 * (statement.m + statement.form.k))
    return Stationarity("S", np.concatenate([multipliers[:n], of_follower, multipliers[n:]]))
