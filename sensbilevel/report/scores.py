"""Which runs of a comparison count as solved, and at what cost beside the cheapest."""

import numpy as np
import pandas as pd

MEASURES = ("time", "evaluations", "iterations")

_RELATIVE = 1e-3  # A run has solved its problem if it is within this share of the best objective.
_ABSOLUTE = 1e-6  # This serves where that objective is near zero.
_LEAST_COST = {"time": 1e-6, "evaluations": 1.0, "iterations": 1.0}  # A cost of zero has no ratio.


def _problems(table: pd.DataFrame) -> pd.Series:
    """Name each run's problem. The pessimistic version is a problem of its own, with another optimum."""
    names = table["problem"].astype(str)
    if "pessimistic" not in table:
        return names
    return names + np.where(table["pessimistic"].eq(True), " (pessimistic)", "")


def reached_best(table: pd.DataFrame) -> pd.Series:
    """Whether each run is verified and as good as the best verified run on its problem, within tolerance."""
    sign = np.where(table["maximize"].eq(True), -1.0, 1.0) if "maximize" in table else 1.0
    value = (sign * table["objective"].astype(float)).where(table["success"].eq(True))
    best = value.groupby(_problems(table).to_numpy()).transform("min")
    return value <= best + _RELATIVE * best.abs() + _ABSOLUTE


def performance_ratios(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Problems by methods: each cost over the least among the runs that reached the best value; inf for the rest.

    Problems on which a run was interrupted are left out, because they would count against the methods that came last.
    """
    methods = table["method"].unique()
    table = table.assign(problem=_problems(table).to_numpy())
    table = table[~table["problem"].isin(table.loc[table["status"] == "interrupted", "problem"])]
    table = table.reset_index(drop=True)
    cost = table[measure].astype(float).clip(lower=_LEAST_COST[measure]).where(reached_best(table))
    costs = cost.groupby([table["problem"], table["method"]], sort=False).min().unstack().reindex(columns=methods)
    return costs.div(costs.min(axis=1), axis=0).fillna(np.inf)
