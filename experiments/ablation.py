"""Leave each stage out in turn, and count what is lost.

    python experiments/ablation.py [--only TEXT]

A problem is solved in full, and then once without each stage that improved its objective or its bound. No solve has a
time limit, so the counts do not depend on the machine.
"""

import argparse
import math
from collections import Counter, defaultdict

import enumerable
import hard_models
import middle_sizes
import numpy as np
from other_units import in_other_units
from score_catalogue import scored

from sensbilevel import load, solve

WORSE = 1e-4  # An objective that is worse by this much, relative above 1, is a lost answer.


def bolib():
    for name in scored():
        yield load(name), {"multistart": 20}


def bolib_from_one_random_start():
    for seed in range(2):
        for name in scored():
            problem = in_other_units(load(name), seed)[0]
            x0 = problem.x0.copy()
            is_boxed = np.isfinite(problem.x_bounds).all(axis=0)
            x0[is_boxed] = np.random.default_rng(seed).uniform(*(side[is_boxed] for side in problem.x_bounds))
            yield problem, {"x0": x0}


def bolib_for_a_pessimist():
    for name in scored():
        yield load(name), {"pessimistic": True}


def integers_and_ties():
    for family in enumerable.INTEGER + enumerable.TIED:
        for seed in range(3):
            for pessimistic in (False, True):
                yield family(np.random.default_rng(seed)).model, {"pessimistic": pessimistic}


def middle():
    for family, sizes in middle_sizes.CASES.items():
        for size in sizes[:2]:
            yield getattr(middle_sizes, family)(np.random.default_rng(0), *size).problem(), {}


def badly_scaled():
    for seed in range(120):
        yield hard_models.draw(seed)[1].model, {}


SETS = (bolib, bolib_from_one_random_start, bolib_for_a_pessimist, integers_and_ties, middle, badly_scaled)


def gainful_stages(result):
    """The names of the stages after which the objective or the bound was new."""
    names = []
    before = (math.inf, math.inf)
    for row in result.stages.fillna(math.inf).itertuples():
        after = abs(row.objective), abs(row.bound)
        # These two run in between the others, so their rows show no change of their own.
        if row.ran and (after != before or row.stage in ("polish", "high-point relaxation")):
            names.append(row.stage)
        before = after
    return dict.fromkeys(names)


def loss(full, without):
    """What the solve without a stage lacks: "answers", "proofs", or None."""
    sign = -1 if full.maximize else 1
    is_worse = sign * (without.objective - full.objective) > WORSE * max(1, abs(full.objective))
    if full.success and (is_worse or not without.success):
        return "answers"
    return "proofs" if full.proved and not without.proved else None


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default="", help="a part of the name of a set of problems")
    only = parser.parse_args().only
    losses = defaultdict(Counter)
    count = 0
    for problems in (one for one in SETS if only in one.__name__):
        for problem, settings in problems():
            count += 1
            full = solve(problem, **settings)
            for name in gainful_stages(full):
                losses[name][loss(full, solve(problem, skip=[name], **settings))] += 1
    print(f"{count} solves\n\n| without | answers lost | proofs lost |\n| --- | --- | --- |")
    for name, counts in sorted(losses.items(), key=lambda entry: -entry[1]["answers"]):
        print(f"| `{name}` | {counts['answers']} | {counts['proofs']} |")


if __name__ == "__main__":
    main()
