"""Set `sensitivity` beside differences of re-solves, on the case studies and on catalogue problems given parameters.

    python experiments/sensitivities.py cases | catalogue | units [NAME ...]

`units` is the catalogue again, with maximisers and in random units. Each parameter is moved both ways, and each solve
starts from the result. A column is smooth if the two one-sided differences agree, and has a kink if they do not.
Verdicts in capitals are faults. "another optimum" says that a re-solve went to a distant point, of which the result
knows nothing.
"""

import sys
from collections import Counter

import casadi as ca
import numpy as np

from sensbilevel import Model, ModelError, OptionError, catalogue, load, sensitivity, solve

STEP = 1e-4  # of the parameter's size, or of 1 where that is zero
LONG_STEP = 1e-3  # for a careful look
ASIDE = 1.02  # A careful look also starts from this multiple of x, and from the next best optimum.
AGREE = 5e-3  # One-sided differences have an error of the order of the step, times a curvature that may be large.
ACCURATE = 1e-3  # A derivative must be this close to the central difference.
JUMP = 1e3  # A difference that is so many times the scale of slopes comes from another optimum, far away.
ENTRIES = 3  # So many entries of a vector are moved.
CASES = {
    "EColiEthanol": {},
    "EColiKnockouts": {"knockouts": 1},
    "FlexibilityLinearHEN": {},
    "FlexibilityNonlinearHEN": {},
    "FlexibilityPump": {},
    "FlexiblePreheatTrain": {},
    "HybridHeatPump": {"scenarios": 40},
    "NRTLHexaneSulfolane": {},
    "PowerMarket": {},
    "SteamReformer": {},
}


def with_parameters(problem, in_other_units):
    """Return the problem with four parameters at zero, and the unit of the objective and of each variable.

    Two tilt the objectives, one shifts the follower's rows and bounds, and one those of the leader. None of them keeps
    a symmetry or a coincidence of the data, so many make a kink.
    """
    rng = np.random.default_rng(0)
    n = problem.n
    size = n + problem.m
    scales = np.random.default_rng(1)

    def units(count):
        return 10 ** scales.uniform(-3, 3, count) if in_other_units else np.ones(count)

    model = Model(problem.name)
    tilts = [model.parameter(f"{level} tilt", 0) for level in ("leader", "follower")]
    shifts = [model.parameter(f"{level} shift", 0) for level in ("leader", "follower")]
    lower, upper = (np.concatenate(sides) for sides in zip(problem.x_bounds, problem.y_bounds))
    start = np.append(problem.x0, problem.y0)
    lengths = units(size)
    point = []
    for index in range(size):
        is_followers = int(index >= n)
        shift = rng.uniform(0.5, 1) * shifts[is_followers]
        variable = (model.leader, model.follower)[is_followers].variable(
            f"v{index}",
            lower=(lower[index] - shift) * lengths[index] if np.isfinite(lower[index]) else None,
            upper=(upper[index] + shift) * lengths[index] if np.isfinite(upper[index]) else None,
            start=start[index] * lengths[index],
        )
        point.append(variable / lengths[index])
    point = ca.vcat(point)
    objective_units = units(2)
    levels = zip((model.leader, model.follower), (problem.leader, problem.follower), tilts, shifts, objective_units)
    for level, function, tilt, shift, unit in levels:
        objective, inequalities, equalities = function(point[:n], point[n:])
        objective = unit * (objective + tilt * ca.dot(rng.uniform(0.5, 1, size), point))
        if in_other_units:
            level.maximize(-objective)
        else:
            level.minimize(objective)
        for row in inequalities.nonzeros():
            level.subject_to(units(1) * (row - rng.uniform(0.5, 1) * shift) <= 0)
        for row in equalities.nonzeros():
            level.subject_to(units(1) * row == 0)
    return model.build(), np.append(objective_units[0], lengths)


def optimum(result):
    values = np.concatenate([[result.objective], result.x, result.y])
    return values if result.success else values * np.nan


def one_sided_differences(problem, result, name, index, carefully=False):
    """Return the differences of the objective and the variables to the left and right, and the parameter's size.

    A solve keeps a start that is optimal to its tolerance, and a steep curve looks like a kink. So where the quick
    differences disagree with the table, they are taken again `carefully`: from other starts too, with longer steps,
    and to second order.
    """
    value = np.array(result.parameters[name], float)
    size = abs(value.flat[index]) or 1.0

    def change(step):
        moved = value.copy()
        moved.flat[index] += step
        try:
            there = problem.with_parameters({name: moved})
        except ModelError:  # The bounds cross on this side.
            return np.nan
        found = solve(there, x0=result)
        for start in [np.clip(result.x * ASIDE, *there.x_bounds), *result.local_optima[1:2]] if carefully else []:
            other = solve(there, x0=start)
            if other.success and (found.objective - other.objective) * there.leader_sign > 0:
                found = other
        return optimum(found) - optimum(result)

    if carefully:
        steps = LONG_STEP * size * np.array([-1, 1])
        return *((4 * change(step) - change(2 * step)) / (2 * step) for step in steps), size
    return *(change(step) / step for step in (-STEP * size, STEP * size)), size


def verdict(column, left, right, scales):
    """Compare a column with the differences. `scales` are the sizes of slopes that count as none."""
    is_given = np.isfinite(column) if np.isfinite(column[0]) else np.ones(len(column), bool)
    steepest = np.nan_to_num(np.minimum(np.abs(left), np.abs(right)) / scales)[is_given].max()
    sizes = np.abs(left) + np.abs(right) + scales * max(1, steepest / 10)
    is_smooth = (np.abs(left - right) <= AGREE * sizes)[is_given].all()
    if np.isnan(column[0]):
        return "NAN WHERE SMOOTH" if is_smooth else "kink"
    if not is_smooth:
        has_jumped = any((np.abs(side[1:]) > JUMP * scales[1:]).any() for side in (left, right))
        return "another optimum" if has_jumped else "KINK MISSED"
    return "agrees" if (np.abs(column - (left + right) / 2) <= ACCURATE * sizes)[is_given].all() else "WRONG"


def judged(problem, result, units=None, differences=one_sided_differences):
    """Yield the name of each column that is tried, and its verdict."""
    table = sensitivity(problem, result)
    sizes = np.maximum(np.abs(optimum(result)), 1 if units is None else units)
    for name, value in result.parameters.items():
        labels = [label for label in table if label.partition("[")[0] == name]
        for index, label in enumerate(labels[:ENTRIES] if np.ndim(value) < 2 else []):
            for carefully in (False, True):
                left, right, size = differences(problem, result, name, index, carefully)
                word = verdict(table[label].to_numpy(), left, right, 0.1 * sizes / size)
                if not word.isupper():
                    break
            yield label, word


def problems(kind, names):
    if kind == "cases":
        for name in names or CASES:
            yield load(name, CASES[name]), None
        return
    listed = catalogue()
    for name in names or listed["name"][(listed["group"] == "bolib") & listed["best"].notna()]:
        yield with_parameters(load(name), kind == "units")


def main(kind, *names):
    counts = Counter()
    for problem, units in problems(kind, names):
        try:
            verdicts = dict(judged(problem, solve(problem, multistart=10), units))
        except OptionError as error:
            verdicts = {str(error).partition(": ")[2].partition(".")[0]: "refused"}
        counts.update(verdicts.values())
        print(f"{problem.name:32}", ", ".join(f"{label}: {word}" for label, word in verdicts.items()), flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main(*sys.argv[1:])
