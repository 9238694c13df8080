"""The parts of a saved result must agree with each other. Each check raises ValueError with the place that fails."""

import math
from collections.abc import Mapping
from typing import Any

from sensbilevel.tables import counted

_STAGE_JSON: Mapping[str, Any] = {
    "stage": str,
    "ran": bool,
    "seconds": int | float,  # A tool may have written 5.0 as 5.
    "objective": int | float,
    "bound": int | float,
    "note": str,
}


def expect(holds: bool, place: str, wanted: str) -> None:
    if not holds:
        raise ValueError(f"{place} should be {wanted}")


def row_counts(result: Any) -> dict[str, int]:
    """Count each level's inequalities and equalities. A file states these, since nothing else in it does."""
    return {
        f"{level}_multipliers.{kind}": len(getattr(getattr(result, f"{level}_multipliers"), kind))
        for level in ("leader", "follower")
        for kind in ("inequalities", "equalities")
    }


def check_result(result: Any, stated_counts: Any, place: str) -> None:
    """Check a result and its local optima. `stated_counts` is the file's `row_counts`, or None in an older file."""
    counts = row_counts(result)
    if stated_counts is not None:
        is_whole = isinstance(stated_counts, dict) and stated_counts.keys() >= counts.keys()
        is_whole = is_whole and all(type(count) is int for count in stated_counts.values())
        expect(is_whole, "row_counts", "the number of rows of each kind")
        counts = {name: stated_counts[name] for name in counts}
    sizes = {level: _check_variables(result, level, place) for level in ("leader", "follower")}
    _check_vectors(result, sizes["leader"], sizes["follower"], counts, place)
    _check_records(result, place)
    _check_emphasis(result, place)
    for name, sums in (("prices", result._prices), ("duals", result._duals)):
        expect(sums.fits(len(result._multipliers)), f"{place}.{name}", "sums of its multipliers")
    expect(result.certificate.feasible or not result.success, f"{place}.status", "backed by its certificate")
    no_bound = math.inf if result.maximize else -math.inf
    expect(result.bound != no_bound or not result.proved, f"{place}.proved", "backed by a bound")
    for index, optimum in enumerate(result.local_optima):
        own_place = f"{place}.local_optima[{index}]"
        expect(optimum.variables == result.variables, f"{own_place}.variables", f"the same as {place}.variables")
        check_result(optimum, counts, own_place)


def _check_variables(result: Any, level: str, place: str) -> int:
    """Check that a level's variables follow one another, and return how many entries they have."""
    end = 0
    own = [variable for variable in result.variables if variable.level == level]
    for variable in sorted(own, key=lambda variable: (variable.start, variable.size)):
        fits = variable.start == end and variable.size >= 0 and (variable.size == 1 or not variable.scalar)
        fits &= math.prod(variable.shape or [variable.size]) == variable.size and len(variable.shape) in (0, 2)
        fits &= min(variable.shape, default=1) > 0 and len(variable.names) in (0, variable.size)
        for index, length in zip(variable._indexes, variable.shape or [variable.size]):
            fits &= all(len(one.labels) == length for one in index)
        expect(fits, f"the variable {variable.name!r} of {place}", "consistent in its start, size, shape and names")
        end += variable.size
    return end


def _check_vectors(result: Any, n: int, m: int, counts: Mapping[str, int], place: str) -> None:
    _expect_length(result.x, n, f"{place}.x")
    _expect_length(result.y, m, f"{place}.y")
    certificate = result.certificate
    if certificate.better_reply is not None:
        _expect_length(certificate.better_reply, m, f"{place}.certificate.better_reply")
    lengths = {
        **counts,
        "leader_multipliers.bounds": n,
        "follower_multipliers.bounds": m,
        "mpcc_multipliers.nu": m,
        "mpcc_multipliers.bounds": m,
        "mpcc_multipliers.pi": counts["follower_multipliers.inequalities"],
        "mpcc_multipliers.xi": counts["follower_multipliers.inequalities"],
        "mpcc_multipliers.equalities": counts["follower_multipliers.equalities"],
    }
    for name, length in lengths.items():
        record, _, vector = name.partition(".")
        _expect_length(getattr(getattr(certificate, record), vector), length, f"{place}.certificate.{name}")


def _check_records(result: Any, place: str) -> None:
    for row in result._starts:
        is_known = "status" in row and row.get("optimum", -1) in (None, *range(len(result.local_optima)))
        expect(is_known, f"each row of {place}.starts", "a start with its status and optimum")
        if "x0" in row:
            _expect_length(row["x0"], len(result.x), f"each x0 of {place}.starts")
    for row in result._stages:
        is_typed = row.keys() == _STAGE_JSON.keys() and all(isinstance(row[key], _STAGE_JSON[key]) for key in row)
        expect(is_typed, f"each row of {place}.stages", f"a stage with {', '.join(_STAGE_JSON)}")


def _check_emphasis(result: Any, place: str) -> None:
    emphasis = result._emphasis
    fits = all(0 <= entry < len(result.y) for tier in emphasis.tiers for entry in tier)
    fits &= all(0 <= entry < len(result.x) + len(result.y) for entry in emphasis.noise)
    expect(fits, f"{place}.emphasis", "about entries of x and y")


def _expect_length(vector: Any, length: int, place: str) -> None:
    found = f", and has {len(vector)}" if hasattr(vector, "__len__") else ""
    expect(hasattr(vector, "__len__") and len(vector) == length, place, f"a list of {counted(length, 'number')}{found}")
