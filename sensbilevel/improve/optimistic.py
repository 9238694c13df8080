"""Moved to `lower/`."""

from sensbilevel.lower.base import Reply
from sensbilevel.lower.kinds import lower_level
from sensbilevel.lower.prices import best_prices as best_prices
from sensbilevel.lower.prices import prices_run_off as prices_run_off
from sensbilevel.lower.replies import optimal_reply as optimal_reply
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array


def any_reply(problem: Problem, x: Array, y: Array) -> Reply:
    return lower_level(problem).solve(x, y)
