"""Run the scored BOLIB problems with 20 starts, and write the table of docs/methods/benchmarks.md.

python experiments/score_catalogue.py [--seeds 5] [--only TEXT] [--write docs/methods/benchmarks.md]
"""

import argparse
import re
from collections import Counter
from pathlib import Path

from other_units import in_other_units

from sensbilevel import Method, Outcome, catalogue, load, solve, verify

CLOSE = 1e-3


def stay(problem, options):
    """A method that returns its start, which shows what the later stages earn by themselves."""
    return lambda x0, y0, monitor: Outcome(x0, y0)


RUNS = {
    "`alm`": {},
    "`alm`, other units": {"rescale": True},
    "`alm`, no polish": {"polish": False},
    "the polish and the searches, with no method": {"method": Method("idle", stay)},
    "`newton`": {"method": "newton"},
    "`qvi-newton`": {"method": "qvi-newton"},
    "`kkt`, no polish": {"method": "kkt", "polish": False},
}
VERDICTS = ("best", "local", "none", "false")
BEGIN, END = "<!-- catalogue table -->", "<!-- end of the catalogue table -->"


def scored(only=""):
    """The best verified objective of each scored BOLIB problem, by name."""
    table = catalogue()
    table = table[(table["group"] == "bolib") & table["best"].notna() & table["name"].str.contains(only)]
    return dict(zip(table["name"], table["best"]))


def verdict(name, best, seed, rescale=False, **settings):
    """A success is verified again, in the original units, on a newly loaded problem."""
    problem, back = in_other_units(load(name), seed) if rescale else (load(name), lambda x, y: (x, y))
    result = solve(problem, multistart=20, seed=seed, **settings)
    if not result.success:
        return "none"
    certificate = verify(name, *back(result.x, result.y))
    if not certificate.feasible:
        return "false"
    return "best" if certificate.objective <= best + CLOSE * max(1, abs(best)) else "local"


def rows(problems, seeds):
    yield f"| run | {' | '.join(VERDICTS)} | best, seeds 0 to {seeds - 1} | false, all seeds |"
    yield "| --- " * (len(VERDICTS) + 3) + "|"
    for label, settings in RUNS.items():
        counts = [
            Counter(verdict(name, best, seed, **settings) for name, best in problems.items())
            for seed in range(1 if "method" in settings else seeds)
        ]
        first = " | ".join(str(counts[0][word]) for word in VERDICTS)
        spread = [", ".join(str(count["best"]) for count in counts), str(sum(count["false"] for count in counts))]
        yield f"| {label} | {first} | {' | '.join(spread if len(counts) == seeds else ['', ''])} |"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5, help="for the runs of alm")
    parser.add_argument("--only", default="", help="a regular expression for problem names")
    parser.add_argument("--write", type=Path, help="a page whose marked table is replaced")
    options = parser.parse_args(arguments)
    lines = []
    for line in rows(scored(options.only), options.seeds):
        print(line, flush=True)
        lines.append(line)
    if options.write:
        page = options.write.read_text(encoding="utf-8")
        table = "\n".join([BEGIN, "", *lines, "", END])
        options.write.write_text(re.sub(f"{BEGIN}.*{END}", table, page, flags=re.DOTALL), encoding="utf-8")


if __name__ == "__main__":
    main()
