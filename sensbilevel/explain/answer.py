"""The problem that a result answers."""

import numpy as np

from sensbilevel.errors import OptionError
from sensbilevel.model.files.loading import Source, load
from sensbilevel.model.problem import Problem
from sensbilevel.results.result import Result


def solved_problem(source: Source, result: Result, question: str) -> Problem:
    """Return the problem at the result's own parameter values. `question` names the function that asks.

    Raises:
        OptionError: The result is no success, or its variables or parameters are not the problem's.
    """
    if not isinstance(result, Result):
        raise OptionError(
            f"{question} takes the problem and then the Result of its solve, not {type(result).__name__}. "
            "Read a saved one with Result.load."
        )
    if not result.success:
        raise OptionError(f"{question} needs a verified optimum, but the result's status is {result.status!r}.")
    problem = load(source)
    changed = {
        name: value
        for name, value in result.parameters.items()
        if name in problem.parameters and not np.array_equal(value, problem.parameters[name])
    }
    problem = problem.with_parameters(changed)

    own = [(variable.name, variable.level, variable.size) for variable in problem.labels.variables]
    given = [(variable.name, variable.level, variable.size) for variable in result.variables]
    for what, differing in (
        ("variable", {name for name, _, _ in set(own) ^ set(given)}),
        ("parameter", problem.parameters.keys() ^ result.parameters.keys()),
    ):
        if differing:
            raise another_model(f"they differ in the {what} {min(differing)!r}")
    if own != given:
        raise another_model("their variables are in another order")
    return problem


def another_model(evidence: str) -> OptionError:
    """Return the error for a result that does not belong to the problem."""
    return OptionError(f"The result is not one of this problem: {evidence}. Pass the problem that was solved.")
