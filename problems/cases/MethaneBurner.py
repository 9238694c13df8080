"""A furnace that burns methane: how hot can it run while its flue gas keeps within limits on NO and CO?

The leader sets the temperature and the air ratio. The follower is nature, which minimises the Gibbs energy of
the 53 species of GRI-Mech 3.0. Amounts are per mole of methane.
The data are in MethaneBurner.csv. The limits are modelling choices.
"""

from pathlib import Path

import casadi as ca
import numpy as np

from sensbilevel import Model, respond

ABOUT = {
    "description": "Burner at equilibrium, 53 species: the highest temperature within ppm limits on NO and CO",
    "source": "Leader posed for this project; NASA polynomials of GRI-Mech 3.0, from gri30.yaml in Cantera 3.2.0",
    "n": 2,
    "m": 53,
    "reference": {"best": 1676.124066, "note": "From Cantera's equilibria. Both emission limits bind."},
}

R = 8.31446261815324e-3  # kJ/(mol K)
REFERENCE_PRESSURE = 1.01325  # bar
METHANE_ENTHALPY = -74.6  # kJ/mol at 298.15 K, where that of air is zero
ELEMENTS = ("C", "H", "O", "N", "Ar")
METHANE = np.array([1, 4, 0, 0, 0])
AIR = 2 / 0.2095 * np.array([0, 0, 2 * 0.2095, 2 * 0.7812, 0.0093])  # the atoms in just enough air to burn it

_TABLE = np.loadtxt(Path(__file__).with_suffix(".csv"), dtype=str, delimiter=",", skiprows=2)
SPECIES = _TABLE[:, 0].tolist()
ATOMS, NASA = _TABLE[:, 1:6].astype(float).T, _TABLE[:, 6:].astype(float)


def enthalpies(T):
    """h/RT of each species"""
    return ca.mtimes(NASA, ca.vertcat(*(T**k / (k + 1) for k in range(5)), 1 / T, 0))


def entropies(T):
    """s/R of each species, at the reference pressure"""
    return ca.mtimes(NASA, ca.vertcat(ca.log(T), *(T**k / k for k in range(1, 5)), 0, 1))


def dry_ppm(n, species):
    """As a flue-gas analyser reads it, after the water has condensed."""
    return 1e6 * n[SPECIES.index(species)] / (ca.sum1(n) - n[SPECIES.index("H2O")])


def build(max_no=400.0, max_co=100.0, min_heat=200.0, pressure=1.01325):
    """The limits are in ppm of the dry gas, the heat in kJ per mole of methane, and the pressure in bar."""
    model = Model("MethaneBurner")
    T = model.leader.variable("T", lower=1500, upper=2200, start=1900, unit="K")
    air = model.leader.variable("air_ratio", lower=0.9, upper=1.4, start=1.2)
    n = model.follower.variable("n", names=SPECIES, lower=0, start=0.2, unit="mol")

    potentials = enthalpies(T) - entropies(T) + ca.log(n / ca.sum1(n)) + np.log(pressure / REFERENCE_PRESSURE)
    model.follower.minimize(ca.dot(n, potentials))  # G/RT
    for element, atoms, in_fuel, in_air in zip(ELEMENTS, ATOMS, METHANE, AIR):
        model.follower.subject_to(ca.dot(atoms, n) == in_fuel + in_air * air, name=f"{element} balance")

    model.leader.maximize(T)
    model.leader.subject_to(dry_ppm(n, "NO") <= max_no, name="NO limit")
    model.leader.subject_to(dry_ppm(n, "CO") <= max_co, name="CO limit")
    model.leader.subject_to(METHANE_ENTHALPY - R * T * ca.dot(n, enthalpies(T)) >= min_heat, name="heat to the load")
    return model


def plot(result, figure, problem):
    """Both emissions against the air ratio at the chosen temperature, and the flue gas's composition."""
    window, flue = figure.subplots(1, 2, width_ratios=(2, 3))
    ratios = np.clip(result["air_ratio"] + np.linspace(-0.04, 0.06, 41), *np.transpose(problem.x_bounds)[1])
    replies = [respond(problem, [result["T"], ratio]).y for ratio in ratios]
    for species, colour in (("NO", "#0072B2"), ("CO", "#E69F00")):
        window.semilogy(ratios, [float(dry_ppm(n, species)) for n in replies], color=colour, label=species)
        window.axhline(problem.parameters[f"max_{species.lower()}"], color=colour, linestyle=":")
    emitted = [float(dry_ppm(result.y, species)) for species in ("NO", "CO")]
    window.plot([result["air_ratio"]] * 2, emitted, "*", color="#D55E00", markersize=14, label="optimum")
    window.set(title=f"At {result['T']:.0f} K, with the limits dotted", xlabel="air ratio", ylabel="ppm of the dry gas")
    window.legend(fontsize=8)

    largest = np.argsort(-result.y)[:16]
    flue.bar([SPECIES[i] for i in largest], result.y[largest] / result.y.sum(), color="#0072B2", log=True)
    flue.tick_params(axis="x", labelrotation=90)
    flue.set(title=f"The {len(largest)} most abundant of {len(SPECIES)} species", ylabel="mole fraction")
