"""Problems whose follower is a quasi-variational inequality (QVI)."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import casadi as ca

from sensbilevel.errors import ModelError
from sensbilevel.model.checks import Expression, as_column, as_rows, as_symbols, compile_function, symbol_type
from sensbilevel.model.problem import Problem
from sensbilevel.model.several.links import Links


class QVIProblem(Problem):
    """A leader over a quasi-variational inequality.

        leader    min over x, y   F(x, y)   s.t.  G <= 0,  H = 0,  x within x_bounds,  y solves:
        follower  y in K(x, y),  and  (s - y)' f0(x, y) >= 0  for every s in K(x, y)
        K(x, y) = {s within y_bounds:  g0(x, y, s) <= 0,  h0(x, y, s) = 0}

    Its `follower` is the function (x, y, s) -> (f, g0, h0), and y solves the follower exactly when s = y minimises f
    over K(x, y). Here f = s'f0. For a Nash game or a converted bilevel problem f keeps the players' own objectives,
    so that verification tests their optimality and not only their stationarity.

    Args:
        s: The test point, a column of symbols as long as y.
        f0: The operator, a column as long as y that depends on x and y.
        g0, h0: The constraints on the test point: None, an empty matrix, a column or a list.
        x, y, F, G, H, x_bounds, y_bounds, x0, y0, x_integer, name: As for `BilevelProblem`.

    Raises:
        ModelError: If the problem is faulty.
    """

    # Whether it has several followers whose dependence has no cycle, and their links if they form a chain.
    _is_acyclic: bool = False
    _links: Links | None = None

    def __init__(
        self,
        *,
        x: Any = None,
        y: Any = None,
        s: Any = None,
        F: Any = None,
        f0: Any = None,
        G: Any = None,
        H: Any = None,
        g0: Any = None,
        h0: Any = None,
        x_bounds: Any = None,
        y_bounds: Any = None,
        x0: Any = None,
        y0: Any = None,
        x_integer: Any = False,
        name: str | None = None,
    ) -> None:
        symbol = symbol_type(y)
        x = as_symbols(x, symbol, "x")
        y = as_symbols(y, symbol, "y")
        s = as_symbols(s, symbol, "s")
        if s.size1() != y.size1():
            raise ModelError(f"The test point s has {s.size1()} entries, but y has {y.size1()}. They must match.")
        compile_function("variables", (x, y, s), {})  # A symbol that is listed twice is the more basic fault.
        follower = linear_objective(f0, s), as_rows(g0, symbol, "g0"), as_rows(h0, symbol, "h0")
        self._define((x, y, s), (F, G, H), follower, (x_bounds, y_bounds), (x0, y0), (x_integer, False), name)

    @classmethod
    def from_bilevel(cls, problem: Problem) -> "QVIProblem":
        """Return the QVI with f0 = grad_y f for this bilevel `problem`.

        It keeps the original follower for verification, and the names and parameters.
        """
        if isinstance(problem, QVIProblem):
            return problem
        if not isinstance(problem, Problem):
            raise ModelError(f"from_bilevel takes a problem object, not {type(problem).__name__}. Call load() first.")
        if problem.y_integer.any():
            raise ModelError("An integer follower is no variational inequality. Solve the problem as it is.")
        x, y, s = _symbols(problem)
        follower = ca.Function("follower", [x, y, s], problem.follower.call([x, s], True))
        converted = object.__new__(cls)
        vars(converted).update(vars(problem._replace(follower=follower, _recipe=partial(_convert_with, problem))))
        return converted

    @cached_property
    def operator(self) -> ca.Function:
        """The CasADi function (x, y) -> f0."""
        x, y, s = _symbols(self)
        gradient = ca.gradient(self.follower.call([x, y, s], True)[0], s)
        return ca.Function("operator", [x, y], [ca.densify(ca.substitute(gradient, s, y))])


def linear_objective(f0: Any, s: Expression) -> Expression:
    """The objective s'f0, which s = y minimises exactly when y solves the QVI."""
    f0 = as_column(f0, type(s), "The operator f0")
    if f0.size1() != s.size1():
        raise ModelError(
            f"The operator f0 has {f0.size1()} entries, but the follower has {s.size1()} variables. "
            "Give one entry for each."
        )
    if ca.depends_on(f0, s):
        raise ModelError("The operator f0 uses the test point. Write it in terms of the two levels' variables.")
    return ca.dot(s, f0)


def _symbols(problem: Problem) -> Sequence[Expression]:
    return [problem.symbol.sym(name, size) for name, size in zip("xys", (problem.n, problem.m, problem.m))]


def _convert_with(problem: Problem, parameters: Mapping[str, Any]) -> QVIProblem:
    return QVIProblem.from_bilevel(problem.with_parameters(parameters))
