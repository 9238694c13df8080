"""The leader's landscape F(x, y(x)) and the reply y(x), after Figure 6 of the sensitivity paper: which panels."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from sensbilevel.errors import OptionError, suggestion
from sensbilevel.model.labels import find_variable, unknown_variable
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.report.answers.robustness import Screen
from sensbilevel.report.canvas import PALETTE, Panel, unit_of
from sensbilevel.report.contours import draw_plane
from sensbilevel.report.curves import draw_objective, draw_replies
from sensbilevel.report.refinement import Survey, survey
from sensbilevel.report.relevance import Relevance
from sensbilevel.report.sampling import Slice, moving, span
from sensbilevel.results.result import Result

Names = str | Sequence[str] | None
Over = Names | Mapping[str, tuple[float, float] | None]
Ranges = dict[int, tuple[float, float]]

_MOST_SLICES = 3  # So many are drawn unless `over` names them.
_MOST_TRIED = 6  # Slices that are sampled to find those that show something.
_MOST_REPLY_PANELS = 2  # So many are drawn for a slice unless `show` names them.
_ALIKE = 0.95  # A correlation.
_PILOT_SHARE = 0.5  # A first look at a plane may take this share of the time.
_PILOT_SAMPLES = 200  # It ends after so many samples.
_CORNER = 0.25  # A plane is cropped if its replies fit in this share of it.
_MARGIN = 0.25  # Around those replies, as a share of their extent.
_MOST_KEPT = 200  # Entries of y that each sample keeps, to choose among.
_MOST_SHOWN = 12  # Entries of y that can be asked for.


def landscape_panels(result: Result, problem: Problem, over: Over, show: Names, seconds: float) -> list[Panel]:
    """Curves for one leader variable, contours for two, and slices through the result for more."""
    ranges = _ranges(result, problem, over)
    relevance = Relevance(problem, result)
    screen = Screen(problem, seconds)
    entries = _candidates(result, relevance) if show is None else _named(problem, show)

    def replies(found: Survey) -> list[Panel]:
        columns = list(range(1, 1 + len(entries))) if show is not None else _telling(found, relevance)
        if len(found.slice.indices) == 2:
            columns = _unlike(found, columns) if show is None else columns
            panels: list[Panel] = [partial(draw_plane, found, column) for column in columns]
        else:
            panels = [partial(draw_replies, found, group, len(columns)) for group in _by_unit(found, columns)]
        return panels[: _MOST_REPLY_PANELS if show is None else None]

    if len(ranges) in (1, 2):
        cut = Slice(problem, result, ranges, entries, screen)
        free = len(ranges) == 2 and not cut.whole.any() and not isinstance(over, Mapping)
        found = _cropped_survey(cut, seconds) if free else survey(cut, seconds)
        return [partial(draw_plane, found, 0) if len(ranges) == 2 else partial(draw_objective, found), *replies(found)]
    wanted = _MOST_SLICES if over is None else len(ranges)
    lines: list[Survey] = []
    telling: list[Survey] = []
    for index, ends in ranges.items():
        lines.append(survey(Slice(problem, result, {index: ends}, entries, screen), seconds / wanted))
        if over is not None or moving(lines[-1].values)[0] or not lines[-1].flags("feasible").all():
            telling.append(lines[-1])
        if len(telling) == wanted:
            break
    panels: list[Panel] = []
    for line in telling or lines[:1]:
        panels += [partial(draw_objective, line), *(replies(line) if show is not None else ())]
    return panels


def _cropped_survey(cut: Slice, seconds: float) -> Survey:
    """If the follower has replies in a corner of the plane only, that corner is drawn."""
    began = time.monotonic()
    pilot = survey(cut, _PILOT_SHARE * seconds, most=_PILOT_SAMPLES)
    replied = pilot.flags("replied")
    cropped = False
    if replied.sum() > len(cut.optima) and cut.place_of(cut.result) in cut.optima:
        places = pilot.places[replied]
        margin = _MARGIN * np.ptp(places, axis=0)
        ends = np.clip([places.min(axis=0) - margin, places.max(axis=0) + margin], *cut.ends.T)
        if cropped := bool(0 < np.ptp(cut.shares(ends), axis=0).prod() < _CORNER):
            cut = Slice(cut.problem, cut.result, dict(zip(cut.indices, map(tuple, ends.T))), cut.entries, cut.screen)
    return replace(survey(cut, seconds - (time.monotonic() - began), pilot), cropped=cropped)


def _ranges(result: Result, problem: Problem, over: Over) -> Ranges:
    lower, upper = problem.x_bounds
    whole = problem.x_integer
    ranges: Ranges = {}
    if over is None:
        free = np.flatnonzero(lower < upper)
        if len(free) > 2:  # A slice along a yes-or-no choice has only two points.
            free = free[np.argsort((whole & (upper - lower < 2))[free], kind="stable")]
        ranges = {int(index): span(problem, result, index) for index in free[:_MOST_TRIED]}
    names = list(problem.labels.x) if over is not None else []
    wanted = () if over is None else over
    for name in [wanted] if isinstance(wanted, str) else wanted:
        if name not in names:
            raise OptionError(f"over: the leader has no variable {name!r}. {suggestion(name, names)}".strip())
        index = names.index(name)
        given = over[name] if isinstance(over, Mapping) else None
        try:
            least, most = map(float, span(problem, result, index) if given is None else given)
        except (TypeError, ValueError):
            least = most = np.nan
        if not -np.inf < least < most < np.inf:
            raise OptionError(f"over: {name!r} needs a range of two finite, increasing numbers, such as (0, 5).")
        if whole[index] and math.ceil(least) > most:
            raise OptionError(f"over: {name!r} is an integer, but no whole number lies between {least:g} and {most:g}.")
        ranges[index] = least, most
    return {
        index: (math.ceil(least), math.floor(most)) if whole[index] else (least, most)
        for index, (least, most) in ranges.items()
    }


def _named(problem: Problem, show: Names) -> Array:
    """The entries of y that `show` names, one by one or as whole variables."""
    variables = [variable for variable in problem.labels.variables if variable.level == "follower"]
    entries: list[int] = []
    for name in show if isinstance(show, list | tuple) else [show]:
        if (variable := find_variable(variables, str(name))) is None:
            raise OptionError(f"show takes the follower's variables. {unknown_variable(variables, name)}")
        entries += range(variable.start, variable.start + variable.size)
    if len(entries := list(dict.fromkeys(entries))) > _MOST_SHOWN:
        raise OptionError(
            f"show: {len(entries)} entries are more than the {_MOST_SHOWN} that a picture holds. "
            f"Name single ones, such as {problem.labels.y[entries[0]]!r}."
        )
    return np.array(entries, dtype=int)


def _candidates(result: Result, relevance: Relevance) -> Array:
    """What the leader's functions hold or, if they hold none of y, anything."""
    entries = relevance.entries if relevance.entries.size else np.arange(len(result.y))
    if not entries.size:  # There is no follower.
        return entries
    sizes = np.nan_to_num(np.abs(result.y[entries]))
    return np.sort(entries[relevance.ranked(entries, sizes + sizes.mean())[:_MOST_KEPT]])


def _telling(found: Survey, relevance: Relevance) -> list[int]:
    """The columns of the samples' values that are entries of y and move, those that matter most first."""
    ranges = moving(found.values)[1:]
    return [1 + int(place) for place in relevance.ranked(found.slice.entries, ranges) if ranges[place]]


def _unlike(found: Survey, columns: list[int]) -> list[int]:
    """Without the columns whose contours would look like those of the first."""
    values = found.values[np.isfinite(found.values).all(axis=1)]
    if len(columns) < 2 or not len(values) or not np.ptp(values[:, columns], axis=0).all():
        return columns
    likeness = np.abs(np.corrcoef(values[:, columns].T)[0])
    return [columns[0], *compress(columns, likeness < _ALIKE)]


def _by_unit(found: Survey, columns: list[int]) -> list[list[int]]:
    """Curves share a panel only if they share a unit. Each unit's first panel comes before any second one."""
    units: dict[str, list[int]] = {}
    for column in columns:
        unit = unit_of(found.slice.problem.labels.variables, "follower", found.slice.entries[column - 1])
        units.setdefault(unit, []).append(column)
    size = len(PALETTE)
    groups = (group[first : first + size] for first in range(0, len(columns), size) for group in units.values())
    return [sorted(group) for group in groups if group]
