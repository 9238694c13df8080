"""A compiled model, which gives a problem for any values of its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.model.alignment import Axes
from sensbilevel.model.compiled.family import Family, Member, ParametricLevels
from sensbilevel.model.compiled.fit import Fit
from sensbilevel.model.for_all.compiling import RobustTemplate
from sensbilevel.model.labels import Labels
from sensbilevel.model.numbers import as_parameter, check_parameter_names
from sensbilevel.model.printing import Sides
from sensbilevel.model.problem import BilevelProblem, Problem, checked_variables
from sensbilevel.model.qvi import QVIProblem
from sensbilevel.model.several.links import Links
from sensbilevel.model.symbols import Symbols
from sensbilevel.numerics.arrays import Array


@dataclass(frozen=True)
class Template:
    """A model with its parameters as a symbolic input. Calling it with new values for some of them gives the problem.

    Attributes:
        parametric: The objectives and rows.
        data: The function from the parameters to the lower bound, the upper bound and the start of x, and then of y.
        values: The present value of each parameter, in the order in which their entries are stacked.
        axes: The labels of each parameter's first value.
        signs, integers: For the leader and for the follower, -1 if it maximises, and which entries are whole numbers.
        is_acyclic, links: Whether there are several followers and no cycle among them, and the links of a chain.
        robust: The constraint of each `for_all`.
        fit: The residuals, if the objective is the sum of their squares.
        family: What has been compiled for the present values, and may serve the next ones too.
    """

    name: str | None
    parametric: ParametricLevels
    data: ca.Function
    values: dict[str, Any]
    axes: dict[str, Axes]
    labels: Labels
    signs: tuple[float, float]
    integers: tuple[Array, Array]
    priced: Array
    symbols: Symbols
    sides: Sides
    is_acyclic: bool = False
    links: Links | None = None
    robust: tuple[RobustTemplate, ...] = ()
    fit: Fit | None = None
    family: Family | None = None

    def __call__(self, changed: Mapping[str, Any]) -> Problem:
        check_parameter_names(changed, self.values)
        values = dict(self.values)
        for name, value in changed.items():
            values[name] = as_parameter(value, name, np.shape(self.values[name]), self.axes[name])
        parameters = np.concatenate([np.zeros(0), *(np.ravel(value, "F") for value in values.values())])

        data = [np.array(part.nonzeros()) for part in self.data.call([ca.DM(parameters)])]
        x_lower, x_upper, x0, y_lower, y_upper, y0 = data
        variables = checked_variables("x", self.labels.x, (x_lower, x_upper), x0, self.integers[0])
        variables |= checked_variables("y", self.labels.y, (y_lower, y_upper), y0, self.integers[1])

        fit = None if self.fit is None else self.fit.at(parameters)

        family = self.family
        if family is None or not family.includes(parameters):
            family = Family(self.parametric, [np.size(value) for value in values.values()], parameters)
        levels, coefficients = family.levels_at(parameters)
        levels.check_data(variables["x0"], variables["y0"], coefficients)

        problem = object.__new__(QVIProblem if levels.is_qvi else BilevelProblem)
        vars(problem).update(
            variables,
            name=self.name or "unnamed",
            n=len(x0),
            m=len(y0),
            labels=self.labels,
            leader_sign=self.signs[0],
            follower_sign=self.signs[1],
            priced=self.priced,
            _levels=levels,
            _coefficients=coefficients,
            _symbols=replace(self.symbols, values=parameters.tolist()),
            _sides=self.sides._replace(parameters=parameters.tolist()),
            _parameters=values,
            _fit=fit,
        )
        if self.is_acyclic:
            links = None if self.links is None else replace(self.links, parameters=parameters)
            vars(problem).update(_is_acyclic=True, _links=links)
        if self.robust:
            start = variables["x0"], variables["y0"]
            vars(problem).update(_robust=tuple(template.at(parameters, *start) for template in self.robust))
        if values:
            recipe = replace(self, values=values, family=family)
            vars(problem).update(_member=Member(self.parametric, parameters), _recipe=recipe)
        return problem
