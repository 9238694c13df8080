"""The answer of a solve."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from sensbilevel.certify.certificate import Certificate
from sensbilevel.certify.multipliers import Multipliers
from sensbilevel.model.labels import MultiplierSums, Variable, find_variable, unknown_variable
from sensbilevel.model.symbols import Symbols
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.results import storage
from sensbilevel.results.cases import cases_frame
from sensbilevel.results.emphasis import Emphasis
from sensbilevel.results.labelled import labelled_cases, labelled_value
from sensbilevel.results.readonly import read_only
from sensbilevel.results.summary import result_tables
from sensbilevel.status import Status
from sensbilevel.tables import as_html, as_text, number, vector

if TYPE_CHECKING:
    import pandas as pd

    from sensbilevel.model.problem import Problem

_HISTORY_COLUMNS = ("iteration", "objective", "residual")
_START_COLUMNS = ("start", "x0", "status", "objective", "optimum", "stage", "iterations", "evaluations", "message")
_STAGE_TYPES = {"stage": str, "ran": bool, "seconds": float, "objective": float, "bound": float, "note": str}


@cache
def _library_versions() -> Mapping[str, str]:
    import platform

    import scipy

    import sensbilevel

    versions = {module.__name__: module.__version__ for module in (sensbilevel, ca, np, scipy)}
    return read_only({**versions, "python": platform.python_version()})


@dataclass(frozen=True)
class Binding:
    """A constraint or a bound that holds with equality.

    Attributes:
        level, name: "leader" or "follower", and the row's name or its text.
        value: that of its two sides.
        multiplier: it has the sign of a shadow price, and is NaN where there is none.
        among: how many constraints and bounds bind at its level.
    """

    level: str
    name: str
    value: float
    multiplier: float
    among: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The answer of a solve. It is immutable and pickles; `print(result)` gives a report.

    `result[name]` is the value of a variable or of one entry: a float, a vector or a matrix. `result[expression]` is
    that of any expression of the model's variables, parameters and shadow prices.

    Attributes:
        x, y: the leader's and the follower's variables; NaN where there is no point.
        status, message: how the solve ended, and why.
        certificate: what verification established about (x, y).
        bound: no bilevel-feasible point has a better objective; infinite if nothing is known, or nothing is feasible.
        proved: whether the point is a global optimum to within the gap that was asked for, or no point is feasible.
        variables: each variable's name, level, place in x or y, and unit.
        local_optima: the distinct verified results, best first.
        binding: the constraints and bounds that hold the point, up to 40 for each level.
        warnings: about the input, such as a start outside its bounds.
        hits, stage: how many starts reached this point, and the stage of the solve that found it.
        iterations, evaluations, time: the work done, with time in seconds.
        problem, maximize: the problem's name, and whether its leader maximises.
        method, options: the method that ran, with its options; or the search or engine that did without it.
        multistart, seed, polish, pessimistic, parameters: the settings of the solve.
        details: whatever else the method reports.
        versions: the versions of Python and the libraries that computed the result.
    """

    x: Array
    y: Array
    status: Status
    message: str
    certificate: Certificate
    variables: tuple[Variable, ...]
    bound: float = math.nan  # which stands for none, in the leader's sense
    proved: bool = False
    local_optima: tuple["Result", ...] = ()
    binding: tuple[Binding, ...] = ()
    warnings: tuple[str, ...] = ()
    hits: int = 0
    stage: str = ""
    iterations: int = 0
    evaluations: int = 0
    time: float = 0.0
    problem: str | None = None
    maximize: bool = False
    method: str = ""
    multistart: int = 1
    seed: int = 0
    polish: bool = True
    pessimistic: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=_library_versions)
    _history: Sequence[Mapping[str, Any]] = ()
    _starts: Sequence[Mapping[str, Any]] = ()
    _stages: Sequence[Mapping[str, Any]] = ()
    _emphasis: Emphasis = field(default_factory=Emphasis)
    _prices: MultiplierSums = field(default=MultiplierSums())
    _duals: MultiplierSums = field(default=MultiplierSums())
    _case_variables: tuple[Variable, ...] = ()  # Those of each `for_all` and of its recourse, with its name in front.
    # Lets `plot` draw the landscape. It is left behind by pickling and saving, which keep data alone.
    _problem: "Problem | None" = None

    # Without this, Python would iterate by calling __getitem__ with 0, 1, 2...
    __iter__ = None

    def __post_init__(self) -> None:
        state = vars(self)
        state["x"], state["y"] = frozen(self.x), frozen(self.y)
        state["status"] = Status(self.status)
        state.setdefault("_emphasis", Emphasis())
        state["_case_variables"] = self._case_variables or _case_variables(self._problem)
        if math.isnan(self.bound):
            state["bound"] = math.inf if self.maximize else -math.inf
        for name in ("variables", "local_optima", "binding", "warnings", "_history", "_starts", "_stages"):
            state[name] = tuple(state.get(name, ()))  # An older pickle lacks the later fields.
        for name in ("options", "parameters", "details", "versions"):
            state[name] = read_only(state[name])

    def __getstate__(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.name != "_problem"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays come out of a pickle writeable.
        vars(self).update(state)
        self.__post_init__()
        if self.certificate.better_reply is not None:
            self.certificate.better_reply.flags.writeable = False

    @property
    def success(self) -> bool:
        """Whether the run finished at a point that verification found bilevel-feasible."""
        return self.status.success

    @property
    def objective(self) -> float:
        """The leader's objective in the user's sense: a maximum is not negated."""
        return self.certificate.objective

    @property
    def gap(self) -> float:
        """The distance from the objective to the bound, relative above 1; 0 if infeasibility is proved."""
        if not self.certificate.feasible:
            return 0.0 if self.proved else math.inf
        return abs(self.objective - self.bound) / max(1.0, abs(self.objective))

    @property
    def follower_objective(self) -> float:
        """The follower's objective in the user's sense."""
        return self.certificate.follower_objective

    @property
    def leader_multipliers(self) -> Multipliers:
        """The multipliers of G, H and the bounds on x."""
        return self.certificate.leader_multipliers

    @property
    def follower_multipliers(self) -> Multipliers:
        """The multipliers of g, h and the bounds on y."""
        return self.certificate.follower_multipliers

    @property
    def history(self) -> "pd.DataFrame":
        """A new DataFrame with one row per iteration of the start that gave this point."""
        return _frame(self._history, _HISTORY_COLUMNS)

    @property
    def starts(self) -> "pd.DataFrame":
        """A new DataFrame with one row per start. Its column `optimum` is an index into `local_optima`."""
        return _frame(self._starts, _START_COLUMNS).astype({"optimum": "Int64", "status": str})

    @property
    def stages(self) -> "pd.DataFrame":
        """A new DataFrame with one row per planned stage, in order.

        It says whether the stage `ran` and for how many `seconds`, the best `objective` and `bound` after it, and in
        `note` why it was skipped or ended early. A result from an older file has no rows.
        """
        return _frame(self._stages, tuple(_STAGE_TYPES)).astype(_STAGE_TYPES)

    @property
    def worst_cases(self) -> "pd.DataFrame":
        """A new DataFrame with the cases of each `for_all` that fail; or else bind; or else come nearest to that.

        `margin` is what the tightest requirement has to spare in its own units, and is negative if that is violated.
        The other columns are the name of the `for_all`, and the entries of its variables and of its recourse.
        """
        return cases_frame(self.certificate)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, ca.SX | ca.MX):
            symbols = self._problem._symbols if self._problem else Symbols()
            multipliers = self.follower_multipliers
            return symbols.evaluate(key, self.x, self.y, np.append(multipliers.inequalities, multipliers.equalities))
        if not (isinstance(key, str) and (variable := find_variable(self._named, key))):
            raise KeyError(unknown_variable(self._named, key))
        if find_variable(self._prices.variables, variable.name):
            return variable.value(self._prices.values(self._multipliers))
        return variable.value(self.x if variable.level == "leader" else self.y)

    def to_pandas(self, name: str) -> "pd.Series | pd.DataFrame":
        """The variable `name` as a new Series, or as a DataFrame if it is a matrix, labelled with its `names`.

        The index is of the kind that was given, also after `save` and `load`. A scalar is a Series of one entry. A
        variable or the recourse of a `for_all` has a row for each of its cases in `worst_cases`, and its names as the
        columns.

        Raises:
            KeyError: no variable has this name.
        """
        if isinstance(name, str) and (variable := find_variable(self._named, name)):
            return labelled_value(variable, self[name])
        if isinstance(name, str) and (variable := find_variable(self._case_variables, name)):
            return labelled_cases(variable, self._case_variables, self.certificate)
        if isinstance(name, ca.SX | ca.MX):
            raise KeyError("to_pandas takes a variable's name, as in 'flow'. For an expression, use result[...].")
        raise KeyError(unknown_variable((*self._named, *self._case_variables), name))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and find_variable(self._named, name) is not None

    @property
    def _named(self) -> tuple[Variable, ...]:
        """All that can be asked for by name."""
        return (*self.variables, *self._prices.variables)

    @property
    def _multipliers(self) -> Array:
        """Those of g, h, G and H."""
        levels = (self.follower_multipliers, self.leader_multipliers)
        return np.concatenate([part for level in levels for part in (level.inequalities, level.equalities)])

    def _ipython_key_completions_(self) -> list[str]:
        return [variable.name for variable in self._named]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to `path` as strict JSON. The file appears complete or not at all.

        Raises:
            OptionError: the path cannot be written.
        """
        storage.save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Read a result that `save` or `--output` wrote. The file is data: nothing in it is run.

        Raises:
            OptionError: the file is missing, damaged, not a result, or of a newer format.
        """
        return storage.load(Result, path)

    def _document(self, lossless: bool) -> dict[str, Any]:
        headline = ("status", "success", "objective", "follower_objective")
        document = {name: getattr(self, name) for name in (*headline, "bound", "gap", "proved")}
        document |= {name.lstrip("_"): value for name, value in self.__getstate__().items()}
        if not lossless:
            document["values"] = {variable.name: self[variable.name] for variable in self._named}
            del document["emphasis"], document["prices"], document["duals"], document["case_variables"]
            brief = (*headline, "x", "y", "hits")
            document["local_optima"] = [{name: getattr(one, name) for name in brief} for one in self.local_optima]
        return document

    def __repr__(self) -> str:
        point = f"x={vector(self.x)}, y={vector(self.y)}"
        return f"Result(status={self.status!r}, objective={number(self.objective)}, {point})"

    def __str__(self) -> str:
        return as_text(result_tables(self))

    def _repr_html_(self) -> str:
        return as_html(result_tables(self))


def _case_variables(problem: "Problem | None") -> tuple[Variable, ...]:
    return tuple(
        replace(variable, name=f"{constraint.name}.{variable.name}")
        for constraint in (problem._robust if problem else ())
        for variable in (*constraint.case.variables, *constraint.recourse.variables)
    )


def _frame(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> "pd.DataFrame":
    import pandas as pd

    if not rows:
        return pd.DataFrame(columns=list(columns))
    # Each cell is a copy, so that editing the frame leaves the result as it was.
    copies = (read_only(row).items() for row in rows)
    return pd.DataFrame([{key: list(cell) if type(cell) is tuple else cell for key, cell in row} for row in copies])
