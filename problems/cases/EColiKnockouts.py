"""Strain design: knock out a few genes, so that a cell which maximises its own growth secretes the most succinate.

The follower is the flux-balance linear program of the E. coli core model, which is read from the cobra package. At its
best growth the cell may have a choice of products, so the optimistic and the pessimistic design can differ.
"""

import ast
from functools import cache
from importlib.resources import files
from itertools import product

import casadi as ca
import numpy as np
from scipy.optimize import linprog

from sensbilevel import Model, ModelError, respond, solve

ABOUT = {
    "description": "Gene knockouts for the most succinate from E. coli, over a flux-balance LP (needs cobra)",
    "source": "After OptKnock (Burgard, Pharkya and Maranas, 2003); E. coli core model of Orth, Fleming and Palsson "
    "(2010), from COBRApy",
    "n": 234,
    "m": 95,
    "reference": {"best": 8.8403494, "note": "The pessimistic optimum is 2.3840915."},
}

GROWTH, SUCCINATE, OXYGEN = "Biomass_Ecoli_core", "EX_succ_e", "EX_o2_e"
SPONTANEOUS = "s0001"  # the model's stand-in for reactions that need no enzyme
FLUX = "mmol/(gDW h)"  # uptake is negative


@cache
def network():
    try:
        from cobra.io import read_sbml_model
    except ImportError:
        raise ModelError(
            "EColiKnockouts reads its metabolic network from cobra, which is not installed. "
            "Install it with: pip install cobra (it is the extra sensbilevel[cobra])."
        ) from None
    return read_sbml_model(str(files("cobra") / "data" / "textbook.xml.gz"))


def cut_sets(rule):
    """The smallest sets of genes whose loss makes a rule of `and` and `or` false."""
    if isinstance(rule, ast.Name):
        return [frozenset([rule.id])] * (rule.id != SPONTANEOUS)
    parts = [cut_sets(part) for part in rule.values]
    either = isinstance(rule.op, ast.Or)
    found = {frozenset().union(*one) for one in product(*parts)} if either else set().union(*parts)
    return sorted((one for one in found if not any(other < one for other in found)), key=sorted)


def build(knockouts=3):
    cell, model = network(), Model("EColiKnockouts")
    min_growth = model.parameter("min_growth", 0.1)  # 1/h
    oxygen = model.parameter("oxygen", 0.0)  # the most that the cell can take up
    cuts = {
        one.id: [cut for cut in cut_sets(one.gpr.body) if len(cut) <= knockouts] for one in cell.reactions if one.genes
    }
    cuts = {reaction: own for reaction, own in cuts.items() if own}
    genes = sorted(set().union(*(cut for own in cuts.values() for cut in own)))
    lost = model.leader.variable(
        "knocked_out", names=[cell.genes.get_by_id(one).name or one for one in genes], binary=True
    )
    off = model.leader.variable("off", names=list(cuts), binary=True)
    model.leader.subject_to(ca.sum1(lost) <= knockouts, name="number of knockouts")

    # A reaction is off exactly if one of the cut sets of its rule is lost.
    shared = sorted({cut for own in cuts.values() for cut in own if len(cut) > 1}, key=sorted)
    together = model.leader.variable("lost_together", size=max(len(shared), 1), binary=True)
    gone = {frozenset([gene]): lost[k] for k, gene in enumerate(genes)}
    for k, cut in enumerate(shared):
        members, gone[cut] = lost[[genes.index(gene) for gene in sorted(cut)]], together[k]
        model.leader.subject_to(together[k] <= members, together[k] >= ca.sum1(members - 1) + 1, name="isoenzymes")
    for k, (reaction, own) in enumerate(cuts.items()):
        causes = ca.vertcat(*(gone[cut] for cut in own))
        model.leader.subject_to(off[k] >= causes, off[k] <= ca.sum1(causes), name=f"rule of {reaction}")

    names = [one.id for one in cell.reactions]
    lower = [-oxygen if one.id == OXYGEN else one.lower_bound for one in cell.reactions]
    flux = model.follower.variable(
        "flux", names=names, lower=lower, upper=[one.upper_bound for one in cell.reactions], unit=FLUX
    )
    for metabolite in cell.metabolites:
        reactions = sorted(metabolite.reactions, key=lambda reaction: reaction.id)  # a set has no fixed order
        net = sum(reaction.metabolites[metabolite] * flux[names.index(reaction.id)] for reaction in reactions)
        model.follower.subject_to(net == 0, name=f"{metabolite.id} balance")
    for k, reaction in enumerate(cuts):
        own, (least, most) = flux[names.index(reaction)], cell.reactions.get_by_id(reaction).bounds
        limits = [own <= most * (1 - off[k]), *[own >= least * (1 - off[k])] * (least < 0)]
        model.follower.subject_to(limits, name=f"{reaction} needs its enzyme")
    model.follower.maximize(flux[names.index(GROWTH)])

    model.leader.maximize(flux[names.index(SUCCINATE)])
    model.leader.subject_to(flux[names.index(GROWTH)] >= min_growth, name="required growth")
    return model


def production_range(problem, x, growth):
    """The least and the most succinate that a strain can make at each growth rate, by linear programs."""
    y = ca.SX.sym("y", problem.m)
    _, g, h = problem.follower(x, y)
    (A, b), (E, e) = (
        (ca.evalf(ca.jacobian(rows, y)).full(), -ca.evalf(ca.substitute(rows, y, 0 * y)).full()) for rows in (g, h)
    )
    pick = {name: np.array(list(problem.labels.y)) == f"flux[{name}]" for name in (GROWTH, SUCCINATE)}
    E, bounds = np.vstack([E, pick[GROWTH]]), np.transpose(problem.y_bounds)

    def extreme(sign, rate):
        return sign * linprog(sign * pick[SUCCINATE], A, b, E, np.append(e, rate), bounds).fun

    return np.array([[extreme(sign, rate) for rate in growth] for sign in (1.0, -1.0)])


def plot(result, figure, problem):
    """What each design can make at each growth rate. The cell goes to the right-hand edge."""
    axes, other = figure.subplots(), solve(problem, pessimistic=not result.pessimistic)
    for design in sorted((result, other), key=lambda one: one.pessimistic):
        view, colour = ("pessimistic", "#0072B2") if design.pessimistic else ("optimistic", "#D55E00")
        best = respond(problem, design.x).follower_objective
        growth = np.linspace(0, best * (1 - 1e-9), 40)
        genes = ", ".join(np.array(design.variables[0].names)[design["knocked_out"] > 0])
        least, most = production_range(problem, design.x, growth)
        axes.fill_between(growth, least, most, color=colour, alpha=0.2, linewidth=0)
        axes.plot(
            [best, best], [least[-1], most[-1]], "o-", color=colour, linewidth=3, label=f"{view}: without {genes}"
        )
    axes.axvline(problem.parameters["min_growth"], color="black", linestyle=":", label="required growth")
    axes.set(title="Succinate that each design can make", xlabel="growth rate (1/h)", ylabel=f"succinate, {FLUX}")
    axes.legend(fontsize=8)
