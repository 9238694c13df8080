"""Speed, as ratios measured in one run. Every time includes the solver's set-up. Keep the machine idle.

python experiments/speed.py [small] [large] [leaders] [workers] [startup]
"""

import statistics
import subprocess
import sys
import time

from score_catalogue import CLOSE, scored

from sensbilevel import load, solve

IPOPT_ONLY = {"options": {"warm_path": False}}


def timed(name, parameters=None, **settings):
    problem = load(name, parameters)
    began = time.perf_counter()
    result = solve(problem, **settings)
    return time.perf_counter() - began, result


def table(*headings):
    print(f"\n| {' | '.join(headings)} |\n" + "| --- " * len(headings) + "|")


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def small(only=""):
    """The default against two baselines on BOLIB: a geometric mean over the problems that both get right."""
    runs = {
        "`alm`": {},
        "`kkt`, no polish": {"method": "kkt", "polish": False},
        "`alm`, `warm_path=False`": IPOPT_ONLY,
    }
    times = {label: {} for label in runs}
    for index, (name, best) in enumerate(scored(only).items()):
        for label, settings in runs.items():
            if settings is IPOPT_ONLY and index % 6:  # all of them would take too long
                continue
            seconds, result = timed(name, multistart=20, **settings)
            if result.success and result.objective <= best + CLOSE * max(1, abs(best)):
                times[label][name] = seconds
    table("run", "problems at the best value", "median seconds", "time against `alm`")
    for label, own in times.items():
        ratios = [seconds / times["`alm`"][name] for name, seconds in own.items() if name in times["`alm`"]]
        row(label, str(len(own)), f"{statistics.median(own.values()):.3f}", f"{statistics.geometric_mean(ratios):.1f}")


def large(grids=(22, 71, 158)):
    table("m", "F", "status", "evaluations", "seconds", "time against the first row", "time with `warm_path=False`")
    first = None
    for grid in grids:
        seconds, result = timed("OptimalControl", {"grid": grid})
        first = first or seconds
        slow = f"{timed('OptimalControl', {'grid': grid}, **IPOPT_ONLY)[0] / seconds:.1f} times" if grid < 100 else ""
        cells = result.y.size, f"{result.objective:.7f}", result.status, result.evaluations
        row(*map(str, cells), f"{seconds:.2f}", f"{seconds / first:.1f}", slow)


def leaders(sizes=(100, 200, 400)):
    """One adjoint solve gives the gradient, so the number of evaluations does not grow with n."""
    table("n = m", "F", "status", "evaluations", "seconds")
    for features in sizes:
        seconds, result = timed("RidgeTuning", {"features": features})
        row(str(features), f"{result.objective:.5f}", result.status, str(result.evaluations), f"{seconds:.2f}")


def workers():
    table("problem", "starts", "seconds, one worker", "seconds, two", "speed-up", "same result")
    jobs = ("OptimalControl", {"grid": 40}, 100), ("Bard1988Ex2", None, 2000)
    for name, parameters, starts in jobs:
        (one, first), (two, second) = (
            timed(name, parameters, method="alm", multistart=starts, workers=count) for count in (1, 2)
        )
        same = first.x.tolist() == second.x.tolist() and first.starts.equals(second.starts)
        row(name, str(starts), f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", "yes" if same else "no")


def startup(repeats=9):
    commands = {
        "`import casadi, scipy.optimize`": ["-c", "import casadi, scipy.optimize"],
        "the main job": ["-m", "sensbilevel", "solve", "ClarkWesterberg1990", "--multistart", "20"],
        "`--help`": ["-m", "sensbilevel", "--help"],
    }
    times = {label: [] for label in commands}
    for _ in range(repeats):
        for label, arguments in commands.items():
            began = time.perf_counter()
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
            times[label].append(time.perf_counter() - began)
    medians = {label: statistics.median(own) for label, own in times.items()}
    table("process", "median seconds", "time against the imports")
    for label, seconds in medians.items():
        row(label, f"{seconds:.2f}", f"{seconds / next(iter(medians.values())):.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (small, large, leaders, workers, startup)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    solve("ClarkWesterberg1990", method="kkt")  # loads the libraries, IPOPT among them
    for name in sys.argv[1:] or parts:
        parts[name]()
