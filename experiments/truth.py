"""Judge `solve`, `verify` and `respond` on the models of hard_models.py, by their exact answers.

python experiments/truth.py [--first 0] [--count 3000] [--workers 2]
"""

import argparse
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from hard_models import draw

from sensbilevel import respond, solve, verify

WRONG = 1e-4  # relative error of a reply or of a leader's row that makes a claim false
CLOSE = 1e-5  # relative excess of an objective that still counts as the optimum
FAULTS = ("false success", "false reply", "false acceptance", "false rejection", "no reply", "unsolved")


def is_reply(case, x, y):
    exact = case.reply(x)
    return bool((np.abs(y - exact) <= WRONG * np.maximum(np.abs(exact), case.floor)).all())


def faults(seed):
    """The family, and what went wrong. `solve` gets one start and default options."""
    family, case = draw(seed)
    problem, exact, found = case.model.build(), case.reply(case.x), []
    result = solve(problem)
    x = result.x[0]
    if result.success and not (is_reply(case, x, result.y) and case.flaw(x, case.reply(x)) <= WRONG):
        found.append("false success")
    best = case.objective(case.x, exact)
    if not (result.success and result.objective <= best + CLOSE * abs(best)):
        found.append("unsolved")
    if not verify(problem, [case.x], exact).feasible:
        found.append("false rejection")
    response = respond(problem, [case.x])
    if not (response.success and is_reply(case, case.x, response.y)):
        found.append("false reply" if response.success else "no reply")
    # A leader who moves on and pretends that the reply stays as it was.
    if not is_reply(case, 1.01 * case.x, exact) and verify(problem, [1.01 * case.x], exact).feasible:
        found.append("false acceptance")
    return family, found


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=3000)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args(arguments)
    seeds, counts = range(options.first, options.first + options.count), defaultdict(Counter)
    with ProcessPoolExecutor(options.workers) as pool:
        for seed, (family, found) in zip(seeds, pool.map(faults, seeds)):
            for name in (family, "all"):
                counts[name].update(["models", *found])
            if found:
                print(f"seed {seed}, {family}: {', '.join(found)}", flush=True)
    print(f"| family | models | {' | '.join(FAULTS)} |\n" + "| --- " * (len(FAULTS) + 2) + "|")
    for family in sorted(counts, key="all".__eq__):
        print(f"| {family} | {' | '.join(str(counts[family][word]) for word in ('models', *FAULTS))} |")


if __name__ == "__main__":
    main()
