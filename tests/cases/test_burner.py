"""The methane burner, against Cantera 3.2.0 and against element potentials, which share only the data with the case."""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import fsolve, least_squares
from scipy.special import logsumexp

from sensbilevel import respond, solve

ROWS = list(csv.reader((Path(__file__).parents[2] / "problems/cases/MethaneBurner.csv").read_text().splitlines()))[2:]
NAMES = [row[0] for row in ROWS]
TABLE = np.array([row[1:] for row in ROWS], dtype=float)


def equilibrium(T, air):
    """At 1 atm, each mole fraction is exp(its atoms' potentials - g/RT). That leaves six unknowns for 53 species."""
    atoms, (a1, a2, a3, a4, a5, a6, a7) = TABLE[:, :5], TABLE[:, 5:].T
    g = a1 * (1 - np.log(T)) - a2 * T / 2 - a3 * T**2 / 6 - a4 * T**3 / 12 - a5 * T**4 / 20 + a6 / T - a7
    feed = np.array([1, 4, 4 * air, 4 * air * 0.7812 / 0.2095, 2 * air * 0.0093 / 0.2095])

    def balances(unknowns):
        logs = atoms @ unknowns[:5] - g
        return np.append(logsumexp(logs[:, None] + unknowns[5], b=atoms / feed, axis=0), logsumexp(logs))

    rough = {"CO2": 0.09, "H2O": 0.18, "O2": 1e-3, "N2": 0.72, "AR": 0.01}
    main = [NAMES.index(name) for name in rough]
    guess = np.linalg.solve(atoms[main], np.log(list(rough.values())) + g[main])
    found = least_squares(balances, [*guess, np.log(11)], jac="3-point", method="lm", xtol=1e-15, ftol=1e-15)
    assert np.abs(found.fun).max() < 1e-12
    return np.exp(atoms @ found.x[:5] - g + found.x[5])


def hottest(no, co):
    """Where both limits bind."""

    def excess(design):
        n = dict(zip(NAMES, equilibrium(*design)))
        return np.log(1e6 * np.array([n["NO"] / no, n["CO"] / co]) / (sum(n.values()) - n["H2O"]))

    return fsolve(excess, [1700, 1.03], xtol=1e-10)


@pytest.mark.parametrize(
    ("design", "cantera"),
    [
        ((1600, 0.95), {"CO": 0.1161573, "NO": 6.151263e-06, "NH3": 3.009777e-07, "HCN": 9.485621e-10}),
        ((2000, 1.2), {"CO": 0.007487741, "NO": 0.03492799, "NH3": 9.229473e-10, "HCN": 3.778479e-13}),
    ],
    ids=["rich", "lean"],
)
def test_every_species_is_right_however_scarce(design, cantera):
    amounts = respond("MethaneBurner", design).y
    assert [amounts[NAMES.index(name)] for name in cantera] == pytest.approx(list(cantera.values()), rel=1e-6, abs=0)
    assert len(amounts) == 53 and amounts == pytest.approx(equilibrium(*design), rel=1e-6, abs=0)


def test_the_optimum_and_the_worth_of_each_ppm(solved, drawn):
    result = solved("MethaneBurner")
    assert result.success and len(result.local_optima) == 1
    assert result.x == pytest.approx(hottest(400, 100), rel=1e-8)
    assert result.x == pytest.approx([1676.1240656, 1.0195546], rel=1e-7)  # Cantera
    slopes = [(hottest(401, 100) - hottest(399, 100))[0] / 2, (hottest(400, 100.5) - hottest(400, 99.5))[0], 0]
    assert result.leader_multipliers.inequalities == pytest.approx(slopes, rel=1e-4)
    assert drawn(result)["optimum"][:, 1] == pytest.approx([400, 100])


def test_with_loose_limits_the_heat_binds():
    result = solve("MethaneBurner", parameters={"max_no": 1000, "max_co": 1000})
    assert result.success and result.x == pytest.approx([1850.58769, 1.00654106], rel=1e-7)  # Cantera
    assert list(result.leader_multipliers.inequalities > 0) == [False, True, True]
