"""Integer, priced and pessimistic problems against enumeration: python experiments/enumeration.py --seeds 30"""

import argparse
import re
import statistics
from collections import Counter

import numpy as np
from enumerable import INTEGER, TIED, verdict

from sensbilevel import solve


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--only", default="", help="a pattern for the families")
    parser.add_argument("--prove", action="store_true")
    given = parser.parse_args()
    print("| Family | View | Right | Missed | False | Proved | Median s | Longest s |\n" + "|---" * 8 + "|")
    for family in (one for one in INTEGER + TIED if re.search(given.only, one.__name__)):
        for pessimistic in (False, True):
            counts, times, faults = Counter(), [], []
            for seed in range(given.first, given.first + given.seeds):
                case = family(np.random.default_rng(seed))
                result = solve(
                    case.model, pessimistic=pessimistic, prove=given.prove, time_limit=20 if given.prove else None
                )
                counts[word := verdict(case, result, pessimistic)] += 1
                counts["proved"] += result.proved
                times.append(result.time)
                faults += [f"{word} {seed}"] * (word != "right")
            cells = [family.__name__, "pessimistic" if pessimistic else "optimistic"]
            cells += [counts[word] for word in ("right", "missed", "FALSE", "proved")]
            cells += [f"{statistics.median(times):.2f}", f"{max(times):.1f}"]
            print("|", " | ".join(map(str, cells)), "|", ", ".join(faults), flush=True)


if __name__ == "__main__":
    main()
