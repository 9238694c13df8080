"""The fingerprint of a run in a comparison, by which a saved row is known to belong to the same model and settings."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import MISSING, fields
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import sensbilevel
from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.model.prices import carrying_prices
from sensbilevel.model.problem import Problem
from sensbilevel.results.storage import plain

_DIGEST_LENGTH = 10  # 40 bits: no two runs agree by chance
_PROBES = 16  # points at which a model is sampled: enough to meet most branches, and cheap beside a solve
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and never change as a random generator may

# Version 0.1.0 wrote "f" and one digest of the serialised model and all options. These are the facts to repeat it.
_OLD_LENGTH = 16
_OLD_CASADI = "3.8.2"  # the newest that it knew; others serialise the same model differently
_OLD_SEMISMOOTH = {
    "penalty": None, "scale": None, "tolerance": 1e-6, "max_iterations": 1000, "descent_factor": 1e-8,
    "descent_power": 2.1, "first_step": 1.0, "backtrack": 0.5, "armijo": 1e-4, "stagnation_window": 100,
    "stagnation_variance": 1e-6, "restarts": None, "patience": 10,
}  # fmt: skip
_OLD_DEFAULTS: Mapping[str, Mapping[str, Any]] = {
    "AlmOptions": {
        "tolerance": 1e-5, "stall_tolerance": 1e-5, "max_iterations": 50, "max_inner_evaluations": 500,
        "penalty": 10.0, "penalty_growth": 10.0, "max_penalty": 1e6, "initial_regularization": 1e-2,
        "regularization": 1e-6, "warm_path": True,
    },
    "KKTOptions": {
        "first_relaxation": 1.0, "last_relaxation": 1e-8, "reduction": 0.01, "tolerance": 1e-8, "max_iterations": 300,
    },
    "NewtonOptions": {**_OLD_SEMISMOOTH, "penalties": [2.0**k for k in range(-1, 8)]},
    "QVINewtonOptions": {
        **_OLD_SEMISMOOTH, "penalties": [3.0**k for k in range(-2, 3)], "first_step": 2.0, "armijo": 2e-4,
    },
}  # fmt: skip


class _Fingerprint(NamedTuple):
    """Digests of all that decides a row. Saved files hold them, so what goes into each must never change."""

    settings: str
    tools: str  # the versions that built the model
    form: str  # the serialised model: it shows every change, but also those of the tools
    values: str  # the model's values at some points: they outlast the tools


def fingerprint(problem: Problem, settings: Mapping[str, Any], options: Any) -> str:
    """An option at its default is left out, so that a method may gain options and change their defaults."""
    chosen = json.loads(json.dumps(_changed(options)), parse_int=float)  # 3 and 3.0 are one setting
    form = _serialised(problem)
    parts = _Fingerprint(
        settings=_digest(_described(settings, chosen), _frame(problem)),
        tools=_digest(f"{sensbilevel.__version__} {ca.__version__}".encode()),
        form=_digest(form),
        values=_digest(*(_sampled(problem) if form else ())),
    )
    # The letter tells the scheme, and keeps a spreadsheet from reading a number.
    return "g" + "-".join(part[:_DIGEST_LENGTH] for part in parts)


def same_run(
    saved: Mapping[str, Any], current: str, problem: Problem, settings: Mapping[str, Any], options: Any
) -> bool | None:
    """Whether the run with the fingerprint `current` made the saved row; None if that cannot be told."""
    mark = saved["fingerprint"]
    if mark.startswith("g") and is_whole(mark):
        then, now = (_Fingerprint(*one[1:].split("-")) for one in (mark, current))
        same_model = then.form == now.form or (then.tools != now.tools and then.values == now.values)
        return then.settings == now.settings and same_model
    model = _frame(problem), _serialised(problem)
    if any(mark == f"f{_digest(_described(settings, old), *model)}"[:_OLD_LENGTH] for old in _old_options(options)):
        return True
    visible = saved["multistart"], saved["seed"], saved["maximize"]
    plausible = visible == (settings["multistart"], settings["seed"], problem.leader_sign < 0)
    return None if plausible and mark.startswith("f") and ca.__version__ != _OLD_CASADI else False


def is_whole(mark: str) -> bool:
    """Whether a saved fingerprint has its full length. It ends its row, so a shorter one shows a cut file."""
    if not mark.startswith("g"):
        return len(mark) >= _OLD_LENGTH
    return [len(part) for part in mark[1:].split("-")] == [_DIGEST_LENGTH] * len(_Fingerprint._fields)


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _described(settings: Mapping[str, Any], options: Any) -> bytes:
    limit = settings["time_limit"]
    described = {**settings, "time_limit": None if limit is None else float(limit)}
    if not described.get("pessimistic"):  # An optimistic run keeps the digest that earlier releases gave it.
        described.pop("pessimistic", None)
    return json.dumps(plain([described, options]), sort_keys=True).encode()


def _frame(problem: Problem) -> bytes:
    """What a problem has besides its functions: bounds, starts, the sense, the integers and the priced rows."""
    numbers = np.concatenate([*problem.x_bounds, *problem.y_bounds, problem.x0, problem.y0])
    marked = np.flatnonzero(np.append(problem.x_integer, problem.y_integer))
    return (
        numbers.tobytes()
        + str(problem.leader_sign).encode()
        + np.append(marked, -1 - problem.priced).astype(float).tobytes()
        + b"".join(map(_frame_of_cases, problem._robust))
    )


def _frame_of_cases(constraint: RobustConstraint) -> bytes:
    parts = [
        (*unknowns.bounds, unknowns.start, unknowns.integer) for unknowns in (constraint.case, constraint.recourse)
    ]
    counts = [constraint.set_rows.inequality_count, constraint.requirements.inequality_count]
    return np.concatenate([*parts[0], *parts[1], constraint.x_places, constraint.y_places, counts]).tobytes()


def _serialised(problem: Problem) -> bytes:
    with suppress(RuntimeError):  # A model that calls Python code cannot be serialised.
        functions = [problem.leader, problem.follower, *(constraint.function for constraint in problem._robust)]
        return "".join(function.serialize() for function in functions).encode()
    return b""


def _sampled(problem: Problem) -> Iterator[bytes]:
    """Both levels at fixed points within the bounds, in single precision, which hides the order of operations."""
    problem = carrying_prices(problem)
    levels = (problem.x0, *problem.x_bounds), (problem.y0, *problem.y_bounds), (problem.y0, *problem.y_bounds)
    start, lower, upper = map(np.concatenate, zip(*levels))  # x, y and the test point of a QVI
    reach = 1 + abs(start)
    lower = np.where(np.isinf(lower), start - reach, lower)
    upper = np.where(np.isinf(upper), start + reach, upper)
    for shares in np.arange(1, 1 + _PROBES * start.size).reshape(-1, _PROBES).T ** 2 * _GOLDEN % 1:
        point = np.split(lower + shares * (upper - lower), [problem.n, problem.n + problem.m])
        calls = [(function, point[: function.n_in()]) for function in (problem.leader, problem.follower)]
        for one in problem._robust:
            beside_the_starts = [unknowns.start + shares[0] for unknowns in (one.case, one.recourse)]
            calls.append((one.function, [one.design(*point[:2]), *beside_the_starts]))
        for function, arguments in calls:
            try:
                values = ca.vertcat(*function.call(arguments)).full()
            except RuntimeError:  # An embedded solver may fail there.
                continue
            with np.errstate(over="ignore"):
                single = values.astype(np.float32)
            yield np.where(np.isnan(single), np.float32("nan"), single + 0).tobytes()  # NaN and zero lose their signs


def _changed(options: Any) -> dict[str, Any]:
    """The options that differ from their defaults."""
    changed = {}
    for entry in fields(options) if options is not None else ():
        default = entry.default if entry.default_factory is MISSING else entry.default_factory()
        if (value := plain(getattr(options, entry.name))) != plain(default):
            changed[entry.name] = value
    return changed


def _old_options(options: Any) -> Iterator[Any]:
    """What version 0.1.0 may have hashed for these options, before their class gained fields or other defaults."""
    values = plain(options)
    yield values
    changed = _changed(options)
    if defaults := _OLD_DEFAULTS.get(type(options).__name__):
        yield {**defaults, **changed}
        yield {name: values.get(name) for name in defaults} | changed
    names = list(values or ())
    for first in range(len(names)):  # A plug-in's history is unknown: any one stretch of its fields may be new.
        for last in range(first, len(names)):
            yield {name: values[name] for name in names[:first] + names[last + 1 :]} | changed
