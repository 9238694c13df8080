"""Gene knockouts, against COBRApy's own knockouts and flux variability analysis."""

from functools import cache
from importlib.resources import files
from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import linprog

from sensbilevel import solve

cobra = pytest.importorskip("cobra")
GROWTH, SUCCINATE = "Biomass_Ecoli_core", "EX_succ_e"


@cache
def anaerobic():
    cell = cobra.io.read_sbml_model(str(files("cobra") / "data" / "textbook.xml.gz"))
    cell.reactions.EX_o2_e.lower_bound = 0
    return cell


@cache
def design(knockouts, pessimistic):
    return solve("EColiKnockouts", parameters={"knockouts": knockouts}, pessimistic=pessimistic, time_limit=60)


@pytest.mark.parametrize(("pessimistic", "promised"), [(False, 8.840349), (True, 2.384092)])
def test_three_knockouts_agree_with_flux_variability_analysis(pessimistic, promised):
    result = design(3, pessimistic)
    lost = np.array(result.variables[0].names)[result["knocked_out"] == 1]
    with anaerobic() as cell:
        for gene in (one for one in cell.genes if one.name in lost):
            gene.knock_out()
        growth = cell.slim_optimize()
        least, most = cobra.flux_analysis.flux_variability_analysis(cell, [SUCCINATE], processes=1).iloc[0]
    assert result.proved and len(lost) == 3 and result.follower_objective == pytest.approx(growth) and growth >= 0.1
    assert [result.objective, promised] == pytest.approx([least if pessimistic else most] * 2, abs=1e-5)
    assert result.certificate.worst_objective == pytest.approx(least, abs=1e-5)


def test_up_to_two_knockouts_agree_with_enumeration():
    cell = anaerobic()
    S, bounds = cobra.util.create_stoichiometric_matrix(cell), np.array([one.bounds for one in cell.reactions], float)
    growth, succinate = (np.array([one.id == name for one in cell.reactions], float) for name in (GROWTH, SUCCINATE))

    def disabled(genes):
        touched = {one for gene in genes for one in gene.reactions}
        return frozenset(cell.reactions.index(one) for one in touched if not one.gpr.eval({gene.id for gene in genes}))

    @cache
    def yields(reactions):
        """The least and the most succinate at the best growth; None if that is too slow."""
        if any(yields(reactions - {one}) is None for one in reactions):
            return None
        own = bounds * ~np.isin(range(len(bounds)), list(reactions))[:, None]
        best = linprog(-growth, A_eq=S, b_eq=0 * S[:, 0], bounds=own)
        if not best.success or -best.fun < 0.1:
            return None
        own[growth == 1, 0] = -best.fun - 1e-10
        most = -linprog(-succinate, A_eq=S, b_eq=0 * S[:, 0], bounds=own).fun
        return linprog(succinate, A_eq=S, b_eq=0 * S[:, 0], bounds=own).fun if most > 1e-6 else 0.0, most

    genes = [one for one in cell.genes if one.id != "s0001"]
    for count in (1, 2):
        strains = {disabled(chosen) for k in range(count + 1) for chosen in combinations(genes, k)}
        assured, hoped = np.max([found for strain in strains if (found := yields(strain))], axis=0)
        assert [design(count, True).objective, design(count, False).objective] == pytest.approx(
            [assured, hoped], abs=1e-5
        )
