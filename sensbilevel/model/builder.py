"""`Model`: declare variables, objectives and constraints level by level."""

from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.alignment import Axes, axes_of
from sensbilevel.model.arrays.declaration import parameter_dimensions, variable_dimensions
from sensbilevel.model.arrays.expression import labelled
from sensbilevel.model.arrays.names import laid_out
from sensbilevel.model.arrays.operands import Dimensions, Labelled, plain
from sensbilevel.model.assembly import assemble
from sensbilevel.model.checks import Expression, as_column, as_objective
from sensbilevel.model.comparisons import Constraint, RowsOrCount, read_constraint
from sensbilevel.model.compiled.fit import read_residuals
from sensbilevel.model.declared import VARIABLE_KEYS, Parameter, Player, declare, unknown_variable_key
from sensbilevel.model.for_all.compiling import Quantified
from sensbilevel.model.numbers import as_parameter
from sensbilevel.model.problem import Problem

OWN_COLUMNS = ("for_all", "margin")  # `result.worst_cases` has these, beside a column for each variable.


class Model:
    """Builds a problem from named variables, which are CasADi symbols that also take arrays and labelled data.

    Args:
        name: Shown in results.
        symbol: `casadi.SX`, or `casadi.MX` for a model with large dense matrix products or calls to other functions.
    """

    __slots__ = (
        "_built",
        "_followers",
        "_for_alls",
        "_leader",
        "_misuses",
        "_name",
        "_names",
        "_parameters",
        "_symbol",
    )

    def __init__(self, name: str | None = None, *, symbol: Any = ca.SX) -> None:
        if symbol is not ca.SX and symbol is not ca.MX:
            raise ModelError(f"symbol must be casadi.SX or casadi.MX, not {symbol!r}.")
        if name is not None and not isinstance(name, str):
            raise ModelError(f"The model's name must be text, not {name!r}.")
        self._name = name
        self._symbol = symbol
        self._names: dict[str, list[_Declarer | None]] = {}  # For each name, who has declared it.
        self._parameters: dict[str, Parameter] = {}
        self._misuses: list[str] = []  # How one of CasADi's functions has paired labels wrongly, if one has.
        self._built: Problem | None = None
        self._leader = Level(self, "leader", "the leader")
        self._followers = [Follower(self, "follower", "the follower")]
        self._for_alls: list[Quantified] = []

    @property
    def name(self) -> str | None:
        """The model's name."""
        return self._name

    @property
    def leader(self) -> "Level":
        """The upper level, which decides first."""
        return self._leader

    @property
    def follower(self) -> "Follower":
        """The lower level, which replies to the leader with the optimum of its own problem."""
        return self._followers[0]

    def add_follower(self, name: str) -> "Follower":
        """Add a follower of this `name`, and return it. Each takes the others' variables as given.

        Followers are independent if none uses another's variables, a chain if their dependence has no cycle, and
        otherwise a Nash game.
        """
        title = f"follower {name!r}"
        if any(follower._player.title == title for follower in self._followers):
            raise ModelError(f"There is already a {title}. Give each follower its own name.")
        self._followers.append(Follower(self, str(name), title))
        self._built = None
        return self._followers[-1]

    def for_all(self, name: str) -> "ForAll":
        """Add a set of cases of this `name`, in each of which some requirements must hold, and return it.

        A model that has one needs no follower.
        """
        if not isinstance(name, str) or not name.strip():
            raise ModelError(f"A for_all needs a name, such as 'upsets', not {name!r}.")
        if any(quantified.name == name for quantified in self._for_alls):
            raise ModelError(f"There is already a for_all {name!r}. Give each its own name.")
        self._for_alls.append(Quantified(name))
        self._built = None
        return ForAll(self, self._for_alls[-1])

    def parameter(self, name: str, value: Any) -> Expression:
        """Declare a constant that `solve(..., parameters={name: ...})` overrides, and return its symbol.

        The `value` is a number, a vector or a matrix. If it is a pandas Series or DataFrame, later ones are matched to
        its labels. Solves at different values share the model's derivatives.
        """
        symbol = self._add_parameter(name, value, axes_of(value), used_by_position=True)
        return labelled(symbol, parameter_dimensions(np.shape(self._parameters[name].value), value, self._misuses))

    def _add_parameter(self, name: str, value: Any, axes: Axes, *, used_by_position: bool) -> Expression:
        value = as_parameter(value, name, axes=axes)
        self._claim(name)
        symbol = self._symbol.sym(name, *np.shape(value))
        self._parameters[name] = Parameter(symbol, value, axes, used_by_position)
        return symbol

    def build(self) -> Problem:
        """Return the immutable problem: a `QVIProblem` for several followers or a VI, or else a `BilevelProblem`."""
        if self._built is None:
            if self._misuses:
                raise ModelError(self._misuses[0])
            followers = [follower._player for follower in self._followers]
            if (len(followers) > 1 or self._for_alls) and followers[0].is_blank():
                del followers[0]
            leader = self._leader._player
            self._built = assemble(
                self._name, self._symbol, leader, followers, self._parameters, self._for_alls, self._misuses
            )
        return self._built

    def _claim(self, name: str, owner: "_Declarer | None" = None) -> None:
        """Reserve a name for a variable or a parameter. Only different followers, or different sets, can share one."""
        if not isinstance(name, str) or not name.strip():
            raise ModelError(f"A variable or parameter needs a name, such as 'x', not {name!r}.")
        earlier = self._names.get(name, [])
        owners = [*earlier, owner]
        may_share = any(all(isinstance(one, kind) for one in owners) for kind in (Follower, ForAll))
        if earlier and (owner in earlier or not may_share):
            raise ModelError(f"The name {name!r} is declared twice. Give each variable and parameter its own name.")
        self._names[name] = owners
        self._built = None

    def __reduce__(self) -> Any:
        raise ModelError("A Model holds bare CasADi symbols, which cannot be copied or pickled. Use model.build().")

    def __repr__(self) -> str:
        def names(levels: Iterable[Level]) -> str:
            return ", ".join(one.variable.name for level in levels for one in level._player.variables) or "nothing"

        parts = [f"leader picks {names([self._leader])}", f"follower picks {names(self._followers)}"]
        parts += [f"for all {quantified.name}" for quantified in self._for_alls]
        return f"<Model {self._name!r}: {'; '.join(parts)}>"


class _Declarer:
    """What declares variables and rows: a level, or a `for_all`."""

    __slots__ = ("_model", "_player")

    def __init__(self, model: Model, player: Player) -> None:
        self._model = model
        self._player = player

    def variable(
        self,
        name: str,
        *,
        size: int | tuple[int, int] | None = None,
        names: Any = None,
        lower: Any = None,
        upper: Any = None,
        start: Any = None,
        integer: Any = False,
        binary: Any = False,
        unit: str = "",
        **unknown: Any,
    ) -> Expression:
        """Declare a variable, and return its symbol.

        Args:
            name: Its name in results.
            size: Makes it a vector or, as (rows, columns), a matrix.
            names: Those of a vector's entries, or of a matrix's rows and columns as two lists. They imply the size.
                Each list may be a pandas index, and hold dates or tuples. The symbol can be indexed by them, and a
                pandas Series or DataFrame is matched to them by its labels, here and in expressions.
            lower, upper: Its bounds: a number, one for each entry, or an expression of parameters. None is open.
            start: Where the solver starts. The default is the point within the bounds that is nearest to zero.
            integer, binary: Whether it takes whole numbers only, or only 0 and 1.
            unit: Text for tables and plots; nothing is converted.
        """
        if unknown:
            key = next(iter(unknown))
            raise ModelError(f"Variable {name!r}: {unknown_variable_key(key, VARIABLE_KEYS)}")
        variable = laid_out(str(name), "follower" if isinstance(self, Follower) else "leader", size, names, unit)
        declared = declare(variable, self._model._symbol, (lower, upper, start), integer, binary)
        self._claim(name)
        self._player.variables.append(declared)
        return labelled(declared.symbol, variable_dimensions(variable, self._model._misuses))

    def _claim(self, name: str) -> None:
        self._model._claim(name, self)

    def _add_comparisons(self, constraints: Sequence[Any], name: str | None) -> Constraint:
        if name is not None and not isinstance(name, str):
            raise ModelError(f"A constraint's name must be text, not {name!r}.")
        found: list[RowsOrCount] = []
        for position, constraint in enumerate(constraints, 1):
            called = repr(name) if name else f"{self._player.comparisons + position}"
            found += read_constraint(constraint, self._model._symbol, f"Constraint {called} of {self._player.title}")
        self._player.comparisons += len(constraints)
        alone = len(constraints) == 1 and isinstance(constraints[0], ca.SX | ca.MX)
        axes = constraints[0]._axes if alone and isinstance(constraints[0], Labelled) else None
        return self._add_rows(found, name, constraints[0].shape if alone else (), axes)

    def _add_rows(
        self, found: Iterable[RowsOrCount], name: str | None, shape: tuple[int, ...], axes: Dimensions = None
    ) -> Constraint:
        symbol = self._model._symbol if isinstance(self, Follower) else None
        constraint = Constraint(found, name, symbol, shape, axes)
        self._player.constraints.append(constraint)
        self._model._built = None
        return constraint


class Level(_Declarer):
    """One decision maker of a `Model`."""

    __slots__ = ()

    def __init__(self, model: Model, name: str, title: str) -> None:
        super().__init__(model, Player(name, title))

    def minimize(self, objective: Any) -> None:
        """Set this level's objective, to be made as small as possible. It can be set only once."""
        self._set_objective(objective, 1.0)

    def maximize(self, objective: Any) -> None:
        """Set this level's objective, to be made as large as possible. It can be set only once."""
        self._set_objective(objective, -1.0)

    def least_squares(self, residuals: Any, sigma: Any = None) -> None:
        """Set the leader's objective to the sum of (residuals / sigma)^2, so that `confidence` applies to the result.

        Args:
            residuals: The differences between the model and the measurements: a vector, a matrix, or a list of those.
            sigma: The measurements' standard deviations: one for all, one for each residual, or one item for each item
                of a list. It may be an expression of parameters. Without it, they are taken to be equal and unknown.
        """
        model = self._model
        if self is not model.leader:
            raise ModelError(
                f"least_squares sets the leader's objective. For {self._player.title}, use "
                "minimize(casadi.sumsqr(residuals))."
            )
        variables = [one for level in (*model._followers, self) for one in level._player.variables]
        fitted = read_residuals(residuals, sigma, model._symbol, variables)
        self._set_objective(ca.sumsqr(fitted.weighted), 1.0)
        self._player.residuals = fitted

    def subject_to(self, *constraints: Any, name: str | None = None) -> Constraint:
        """Add `constraints` written with <=, >= or ==, or lists of them. `name` replaces their text in reports.

        Returns them as one constraint. For a follower, that has a `shadow_price`.
        """
        return self._add_comparisons(constraints, name)

    def _set_objective(self, objective: Any, sign: float) -> None:
        self._check_no_objective()
        what = f"The objective of {self._player.title}"
        self._player.objective = as_objective(objective, self._model._symbol, what)
        self._player.sign = sign
        self._model._built = None

    def _check_no_objective(self) -> None:
        if self._player.objective is not None or self._player.operator is not None:
            raise ModelError(
                f"The objective of {self._player.title} is already set, and a level has only one. Add the terms into "
                "one expression; for several followers, each with its own objective, use model.add_follower(name)."
            )


class Follower(Level):
    """A lower level, which may also be a (quasi-)variational inequality."""

    __slots__ = ()

    def variational_inequality(self, operator: Any) -> None:
        """In place of an objective, require (s - y)' operator >= 0 for every feasible test point s.

        `operator` has one entry for each of this follower's variables, in the order of their declaration.
        """
        self._check_no_objective()
        self._player.operator = as_column(operator, self._model._symbol, f"The operator of {self._player.title}")
        self._model._built = None

    def test_point(self, variable: Expression, name: str | None = None) -> Expression:
        """Return the test point's counterpart of this follower's `variable`, for a feasible set that moves with y.

        In a constraint that uses a test point, the variables themselves stand for the solution y. A constraint that
        uses none restricts the test point as it is written. `name` is what reports call the counterpart.
        """
        for declared in self._player.variables:
            if declared.symbol is plain(variable):
                if declared.test is None:
                    if name is not None:
                        self._model._claim(name)
                    declared.test_name = name
                    declared.test = self._model._symbol.sym(name or f"{declared.variable.name}'", *variable.shape)
                    self._model._built = None
                return labelled(declared.test, variable_dimensions(declared.variable, self._model._misuses))
        raise ModelError(f"test_point takes a whole variable of {self._player.title}, as variable() returned it.")


class ForAll(_Declarer):
    """For every value of its variables that lies in its set, some value of its recourse must meet its requirements.

    An empty set requires nothing. The set and the requirements may use the variables of the leader and of its
    followers. Nothing outside may use the variables or the recourse.
    """

    __slots__ = ("_operator",)

    def __init__(self, model: Model, quantified: Quantified) -> None:
        super().__init__(model, quantified.adversary)
        self._operator = _Operator(self, quantified.operator)

    def subject_to(self, *constraints: Any, name: str | None = None) -> None:
        """Confine the cases by these `constraints`, beside their bounds. `name` replaces their text in reports."""
        self._add_comparisons(constraints, name)

    def recourse(self, name: str, **settings: Any) -> Expression:
        """Declare a variable that is chosen after the case is known, such as a control or a state.

        It takes the `name` and the `settings` that `variable` takes, and returns its symbol.
        """
        return self._operator.variable(name, **settings)

    def require(self, *constraints: Any, name: str | None = None) -> None:
        """Add `constraints` that must hold in every case. `name` replaces their text in reports.

        They are written with <=, >= or, if there is recourse, ==.
        """
        self._operator._add_comparisons(constraints, name)

    def _claim(self, name: str) -> None:
        if name in OWN_COLUMNS:
            raise ModelError(f"{name!r} is a column of result.worst_cases. Give this variable another name.")
        super()._claim(name)


class _Operator(_Declarer):
    """Declares the recourse and the requirements of a `for_all`, in whose name it does so."""

    __slots__ = ("_owner",)

    def __init__(self, owner: ForAll, player: Player) -> None:
        super().__init__(owner._model, player)
        self._owner = owner

    def _claim(self, name: str) -> None:
        self._owner._claim(name)
