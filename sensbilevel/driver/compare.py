"""`compare`: several methods on several problems, from the same starts."""

import copy
import math
import os
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from sensbilevel.analysis.structure import Structure
from sensbilevel.driver.arguments import check_settings, check_switch
from sensbilevel.driver.solve import solve
from sensbilevel.errors import ModelError, OptionError
from sensbilevel.methods.base import Method
from sensbilevel.methods.registry import BranchAndCut, find_method, make_options, method_names
from sensbilevel.model.builder import Model
from sensbilevel.model.files.catalogue import find_file
from sensbilevel.model.files.loading import Source, load
from sensbilevel.model.numbers import check_parameter_names
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.plan.methods import check_accepts, form_for
from sensbilevel.plan.refusals import check_class
from sensbilevel.results.fingerprint import fingerprint, same_run
from sensbilevel.results.ledger import COLUMNS, Ledger, Row
from sensbilevel.runtime.clock import interruptible
from sensbilevel.runtime.output import FilePath
from sensbilevel.runtime.pool import run_tasks
from sensbilevel.runtime.progress import Progress, reporter
from sensbilevel.runtime.signals import saving_on_sigterm
from sensbilevel.status import Status
from sensbilevel.tables import counted

if TYPE_CHECKING:
    import pandas as pd

UNSUPPORTED = "unsupported"
UNLOADED = "problem-not-loaded"  # as a fingerprint; it is too long to be taken for one that was cut short


@dataclass(frozen=True)
class _Run:
    """One method on one problem. A bundled problem that cannot be loaded is held as its error."""

    label: str
    problem: Problem | ModelError
    method: Method | BranchAndCut
    settings: Mapping[str, Any]
    options: Any
    fingerprint: str

    @property
    def key(self) -> tuple[str, str]:
        return self.label, self.method.name


def compare(
    problems: Source | Iterable[Source] | Mapping[str, Source],
    methods: str | Iterable[str | Method] | None = None,
    *,
    multistart: int = 1,
    seed: int = 0,
    polish: bool = True,
    pessimistic: bool = False,
    parameters: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    output: FilePath | None = None,
    progress: Progress = False,
) -> "pd.DataFrame":
    """Run each method on each problem, from the same starts, and return one row for each pair.

    A run that crashes gets the status "failed", and a method that cannot take a problem gets "unsupported". After
    Ctrl-C or SIGTERM the finished rows are returned as they are, and the others with the status "interrupted".

    Args:
        problems: anything that `solve` takes, a list of those, or a mapping of label to problem.
        methods: names or `Method` objects; by default, all that are registered.
        multistart, seed, polish, pessimistic, time_limit: as in `solve`, for each run.
        parameters: values for every problem that has a parameter of that name.
        options: a mapping of method name to that method's options.
        workers, executor: as in `solve`, but it is whole runs that go in parallel.
        output: a CSV file that gets each row as it ends. Rows that it already holds are not run again.
        progress: whether to show a bar, or a function of (finished, total).

    Returns:
        The columns problem, method, status, success, objective, follower_gap, iterations, evaluations, time, hits,
        multistart, seed, maximize, message and pessimistic. `attrs["resumed"]` counts the rows that came from
        `output`. `attrs["output"]` is the file that holds the rows: if `output` turns out to be locked, a spare one,
        with a warning.

    Raises:
        ModelError, OptionError: before any run, for a faulty problem, method or option, or for an `output` that
            cannot be written or holds something else.
    """
    settings: dict[str, Any] = {"multistart": multistart, "seed": seed, "polish": polish, "time_limit": time_limit}
    check_settings(workers=workers, executor=executor, **settings)
    check_switch("pessimistic", pessimistic)
    settings["pessimistic"] = bool(pessimistic)
    ledger = None if output is None else Ledger(output)
    chosen = _methods(methods, options)
    runs = [
        _Run(label, problem, method, settings, own, _fingerprint(problem, settings, own) if ledger else "")
        for label, problem in _problems(problems, {} if parameters is None else parameters).items()
        for method, own in chosen
    ]
    rows = {} if ledger is None else _resumable(runs, ledger)
    resumed = len(rows)
    saved_in = None
    with saving_on_sigterm():
        try:
            with suppress(KeyboardInterrupt), interruptible(), reporter(progress, len(runs), "runs") as report:
                pending = [run for run in runs if run.key not in rows]
                report(resumed)
                with closing(run_tasks(_execute, pending, workers=workers, executor=executor)) as endings:
                    for index, ending in endings:
                        run = pending[index]
                        row = _crashed(run, ending) if isinstance(ending, BaseException) else ending
                        if row["status"] == Status.INTERRUPTED:
                            break
                        rows[run.key] = row
                        if ledger is not None:
                            ledger.add(row)
                        report(len(rows))
        finally:
            if ledger is not None:
                # Parallel runs end in any order. The finished file has that of the table.
                ledger.rows = {key: row for key, row in ledger.rows.items() if key not in rows}
                ledger.rows |= {run.key: rows[run.key] for run in runs if run.key in rows}
                saved_in = ledger.close()
        frame = _table([rows.get(run.key) or _row(run, Status.INTERRUPTED, "Not finished.") for run in runs])
        frame.attrs.update(resumed=resumed, output=saved_in)
        return frame


def _table(rows: list[Row]) -> "pd.DataFrame":
    import pandas as pd

    frame = pd.DataFrame(rows, columns=[column for column in COLUMNS if column != "fingerprint"])
    return frame.astype(dict.fromkeys(("iterations", "evaluations", "hits"), "Int64"))


def _methods(names: Any, options: Any) -> list[tuple[Method | BranchAndCut, Any]]:
    if names is None:
        names = method_names()
    names = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    if not names:
        raise OptionError(f"Name at least one method: {', '.join(method_names())}.")
    methods = {method.name: method for method in map(find_method, names)}
    if not isinstance(options, Mapping | None):
        raise OptionError(f"options must map a method's name to its options, as in {{'alm': ...}}, not {options!r}.")
    for name in options or {}:
        if name not in methods:
            raise OptionError(
                f"There are options for {name!r}, which is not one of the compared methods: {', '.join(methods)}. "
                "Options go under the name of their method."
            )
    return [(method, make_options(method, (options or {}).get(name))) for name, method in methods.items()]


@interruptible()
def _problems(sources: Any, parameters: Mapping[str, Any]) -> dict[str, Problem | ModelError]:
    import pandas as pd

    if isinstance(sources, pd.DataFrame) and "name" in sources:  # The catalogue, or a part of it.
        sources = sources["name"]
    if isinstance(sources, Model | Problem | str | os.PathLike) or not np.iterable(sources):
        sources = [sources]
    pairs = list(sources.items()) if isinstance(sources, Mapping) else [(None, source) for source in sources]
    if not pairs:
        raise OptionError("Name at least one problem to compare on.")
    problems: dict[str, Problem | ModelError] = {}
    for given, source in pairs:
        problem: Problem | ModelError
        try:
            problem = _load(source, parameters)
            name = problem.name
        except ModelError as error:
            # A bundled problem is not the user's mistake: it may need an optional extra.
            if not (isinstance(source, str) and (path := find_file(source))):
                raise
            problem = error
            name = path.stem
        label = name = name if given is None else str(given)
        for repeat in range(2, len(pairs) + 2):
            if label not in problems:
                break
            label = f"{name} ({repeat})"
        problems[label] = problem
    loaded = [problem for problem in problems.values() if isinstance(problem, Problem)]
    if loaded:
        check_parameter_names(parameters, {name: None for problem in loaded for name in problem.parameters})
    return problems


def _load(source: Source, parameters: Mapping[str, Any]) -> Problem:
    try:
        return load(source, parameters)
    except OptionError:
        if not isinstance(parameters, Mapping) or not parameters:
            raise
    problem = load(source)
    return problem.with_parameters({name: parameters[name] for name in parameters if name in problem.parameters})


def _fingerprint(problem: Problem | ModelError, settings: Mapping[str, Any], options: Any) -> str:
    if isinstance(problem, Problem):
        return fingerprint(problem, settings, options)
    return UNLOADED


def _resumable(runs: list[_Run], ledger: Ledger) -> dict[tuple[str, str], Row]:
    """The saved rows that need no new run. Those without a time never ran to an end, and get another chance."""
    rows = {}
    unchecked = 0
    for run in runs:
        saved = ledger.rows.get(run.key)
        if saved is None or math.isnan(saved["time"]):
            continue
        if saved["pessimistic"] != run.settings["pessimistic"]:
            attitude = "a pessimistic" if saved["pessimistic"] else "an optimistic"
            raise OptionError(
                f"{ledger.path} holds {attitude} run of {run.method.name} on {run.label}, so it cannot be resumed. "
                "It was left as it is. Keep optimistic and pessimistic runs in two files."
            )
        rows[run.key] = saved
        if not isinstance(run.problem, Problem):
            continue
        same = same_run(saved, run.fingerprint, run.problem, run.settings, run.options)
        if same is None:
            unchecked += 1
        elif same:
            saved["fingerprint"] = run.fingerprint  # Today's tools can check it more closely.
        else:
            raise OptionError(
                f"{ledger.path} holds a run of {run.method.name} on {run.label} with another model or other settings "
                f"(it had multistart {saved['multistart']} and seed {saved['seed']}), so it cannot be resumed. It was "
                "left as it is. Repeat those settings, choose another file, or delete this one."
            )
    if unchecked:
        warnings.warn(
            f"{ledger.path} has {counted(unchecked, 'row')} from sensbilevel 0.1.0 whose model and options CasADi "
            f"{ca.__version__} cannot confirm. They are used as they are. If you changed either, delete those rows.",
            stacklevel=3,
        )
    return rows


def _execute(run: _Run) -> Row:
    if not isinstance(run.problem, Problem):
        return _row(run, Status.FAILED, str(run.problem))
    try:
        structure = Structure(form_for(run.method, run.problem))
        check_class(structure, run.settings["pessimistic"])
        check_accepts(run.method, structure, run.settings["pessimistic"])
    except (ModelError, OptionError) as error:
        return _row(run, UNSUPPORTED, str(error))
    _warm_up()
    try:
        # Set-up is cached per problem object. With a copy, every method pays for its own.
        method = run.method if isinstance(run.method, Method) else run.method.name
        result = solve(copy.copy(run.problem), method=method, options=run.options, **run.settings)
    except (Exception, SystemExit) as error:
        return _crashed(run, error)
    measured = ("success", "objective", "iterations", "evaluations", "time", "hits")
    row = _row(run, result.status, result.message) | {name: getattr(result, name) for name in measured}
    return row | {"follower_gap": result.certificate.follower_gap}


@cache
def _warm_up() -> None:
    """Load the solver libraries, once per process, so that the first run's time does not include that."""
    x = ca.SX.sym("x")
    y = ca.SX.sym("y")
    problem = BilevelProblem(x=x, y=y, F=(x - 1) ** 2 + y**2, f=ca.cos(y - x), y_bounds=(0, 4))
    for method in ("alm", "kkt"):
        if solve(problem, method=method).status == Status.INTERRUPTED:
            raise KeyboardInterrupt


def _crashed(run: _Run, error: BaseException) -> Row:
    return _row(run, Status.FAILED, f"{type(error).__name__}: {error}")


def _row(run: _Run, status: str, message: str) -> Row:
    return {
        **dict.fromkeys(("objective", "follower_gap", "time"), math.nan),
        **dict.fromkeys(("iterations", "evaluations", "hits")),
        "problem": run.label,
        "method": run.method.name,
        "status": str(status),
        "success": False,
        "multistart": run.settings["multistart"],
        "seed": run.settings["seed"],
        "maximize": isinstance(run.problem, Problem) and run.problem.leader_sign < 0,
        "message": message,
        "pessimistic": run.settings["pessimistic"],
        "fingerprint": run.fingerprint,
    }
