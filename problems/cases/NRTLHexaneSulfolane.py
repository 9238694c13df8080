"""Fit NRTL parameters to liquid-liquid tie lines, so that the predicted splits are the stable ones.

For each tie line the follower splits a feed, midway between the two measured phases, at the least Gibbs energy. It is
nonconvex: parameters can give two phases equal activities and still predict a split that nature would not choose.
"""

import casadi as ca
import numpy as np

import sensbilevel
from sensbilevel import Model, ModelError

ABOUT = {
    "description": "Four NRTL parameters fitted to 13 measured tie lines of hexane and sulfolane",
    "source": (
        "Measurements by Ko, Im, Sung and Kim, J. Chem. Eng. Data 52 (2007) 1464, second-hand from a course report by "
        "S. Kim and J. Jeong (Hanyang University, 2021); the fit was posed for this project"
    ),
    "n": 4,
    "m": 39,
    "reference": {"best": 1.239639e-4},
}

# The temperature in K, and the mole fraction of hexane in each phase.
TIE_LINES = [
    (300.30, 0.0092, 0.9999),
    (307.43, 0.0150, 0.9995),
    (323.51, 0.0203, 0.9987),
    (348.72, 0.0276, 0.9966),
    (363.36, 0.0332, 0.9918),
    (372.41, 0.0432, 0.9893),
    (377.72, 0.0469, 0.9849),
    (384.43, 0.0520, 0.9842),
    (393.92, 0.0584, 0.9788),
    (403.51, 0.0698, 0.9756),
    (412.29, 0.0794, 0.9706),
    (422.92, 0.0980, 0.9681),
    (429.93, 0.1161, 0.9608),
]
HEADINGS = {
    "T": ["T (K)", "temperature", "temperature (K)", "temp", "temp (K)"],
    "xa": ["xa measured", "x1a"],
    "xb": ["xb measured", "x1b"],
}
REFERENCE_TEMPERATURE = 350  # K
TRACE = 1e-9  # neither phase is ever pure


def tie_lines(data, temperature):
    """The arrays T, xa and xb, with xa < xb."""
    T, *phases = np.transpose(TIE_LINES) if data is None else sensbilevel.read_columns(data, HEADINGS).values()
    xa, xb = np.sort(phases, axis=0)
    for row in np.flatnonzero((T < 150) | (xa <= 0) | (xb >= 1) | (xa == xb)):
        raise ModelError(
            f"{data}: the tie line T = {T[row]:g}, xa = {xa[row]:g}, xb = {xb[row]:g} is out of range. Give T in "
            "kelvin (150 or more), and two different mole fractions between 0 and 1."
        )
    chosen = np.full(T.size, True) if temperature is None else np.abs(T - float(temperature)) < 0.005
    if not chosen.any():
        raise ModelError(f"No tie line was measured at {temperature} K. Choose from: {', '.join(map(str, T))}.")
    return T[chosen], xa[chosen], xb[chosen]


def mixing_energy(x, tau12, tau21, alpha):
    """The Gibbs energy of mixing over RT, at mole fraction x of component 1."""
    G12, G21 = ca.exp(-alpha * tau12), ca.exp(-alpha * tau21)
    excess = x * (1 - x) * (tau21 * G21 / (x + (1 - x) * G21) + tau12 * G12 / (1 - x + x * G12))
    return x * ca.log(x) + (1 - x) * ca.log(1 - x) + excess


def build(data=None, temperature=None):
    """`data` is a CSV file with the columns T, xa and xb. `temperature` fits the tie line at that one alone."""
    T, xa_measured, xb_measured = tie_lines(data, temperature)
    feed = (xa_measured + xb_measured) / 2
    isothermal = np.ptp(T) == 0

    model = Model("NRTLHexaneSulfolane")
    alpha = model.parameter("alpha", 0.3)
    tau_range = {"lower": model.parameter("tau_min", 0), "upper": model.parameter("tau_max", 15 if isothermal else 10)}
    if isothermal:
        tau12, tau21 = (model.leader.variable(name, **tau_range, start=3) for name in ("tau12", "tau21"))
    else:
        tau12, tau21 = (
            model.leader.variable(f"A{pair}", **tau_range, start=3)
            + model.leader.variable(f"B{pair}", lower=-20, upper=20, start=0) * ca.DM(REFERENCE_TEMPERATURE / T - 1)
            for pair in ("12", "21")
        )

    xa = model.follower.variable("xa", size=T.size, lower=TRACE, upper=feed, start=xa_measured, unit="mol/mol")
    xb = model.follower.variable("xb", size=T.size, lower=feed, upper=1 - TRACE, start=xb_measured, unit="mol/mol")
    beta = model.follower.variable("beta", size=T.size, lower=0, upper=1, start=0.5, unit="mol/mol")  # phase b's share
    ga, gb = (mixing_energy(x, tau12, tau21, alpha) for x in (xa, xb))
    model.follower.minimize(ca.sum1((1 - beta) * ga + beta * gb))
    model.follower.subject_to((1 - beta) * xa + beta * xb == feed, name="mass balance")

    model.leader.least_squares([xa - xa_measured, xb - xb_measured])
    return model


def plot(result, figure, problem):
    """The fitted phase envelope over the data, and the common tangent that shows the hottest split to be stable."""
    T, xa, xb = tie_lines(problem.parameters["data"], problem.parameters["temperature"])
    envelope, tangent = figure.subplots(1, 2)
    order, hottest = np.argsort(T), np.argmax(T)
    envelope.hlines(T, xa, xb, color="#E3E3E3", zorder=0)
    envelope.plot([*xa, *xb], [*T, *T], "o", color="#D55E00", markerfacecolor="none", label="measured")
    envelope.plot(result["xa"][order], T[order], ".-", color="#0072B2", markersize=4, label="NRTL fit")
    envelope.plot(result["xb"][order], T[order], ".-", color="#0072B2", markersize=4)
    component = "hexane" if problem.parameters["data"] is None else "component 1"
    envelope.set(title="Phase envelope", xlabel=f"mole fraction of {component}", ylabel="temperature (K)")
    envelope.legend(loc="lower center", fontsize=8)

    taus = result.x if result.x.size == 2 else result.x[::2] + result.x[1::2] * (REFERENCE_TEMPERATURE / T[hottest] - 1)
    x, split = np.linspace(1e-6, 1 - 1e-6, 801), np.array([result["xa"][hottest], result["xb"][hottest]])
    curve, touching = (mixing_energy(ca.DM(at), *taus, problem.parameters["alpha"]).full() for at in (x, split))
    tangent.plot(x, curve, color="#0072B2", label="one phase")
    tangent.plot(split, touching, "o--", color="black", markersize=4, label="two phases")
    tangent.set(title=f"Stability at {T[hottest]:g} K", xlabel=f"mole fraction of {component}")
    tangent.set_ylabel("Gibbs energy of mixing / RT")
    tangent.legend(fontsize=8)
