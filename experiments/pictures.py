"""Redraw the pictures of the README, docs/guides/plots.md and docs/guides/comparing.md.

python experiments/pictures.py [NAME...]
"""

import argparse
from pathlib import Path

from sensbilevel import Model, catalogue, compare, plot, solve, sweep

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def clark_westerberg(path: Path) -> None:
    plot(solve("ClarkWesterberg1990", multistart=20), kind=["landscape", "starts"], path=path)


def contours(path: Path) -> None:
    plot(solve("ShimizuAiyoshi1981Ex2", multistart=20), kind="landscape", time_limit=60, path=path)


def point(path: Path) -> None:
    plot(solve("PowerMarket"), kind="point", path=path)


def residuals(path: Path) -> None:
    plot(solve("NRTLHexaneSulfolane"), kind="residuals", path=path)


def convergence(path: Path) -> None:
    plot(solve("ShimizuAiyoshi1981Ex2"), kind="convergence", path=path)


def capacity_sweep(path: Path) -> None:
    model = Model("Stackelberg")
    output = model.leader.variable("output", lower=0)
    rival = model.follower.variable("rival", lower=0)
    price = 12 - output - rival
    model.leader.maximize(price * output)
    model.leader.subject_to(output <= model.parameter("capacity", 4.0))
    model.follower.maximize(price * rival)
    plot(sweep(model, "capacity", range(1, 9)), path=path)


def profile(path: Path) -> None:
    problems = catalogue().query("group == 'bolib'").dropna(subset="best")[::4]
    table = compare(problems, ["alm", "newton", "kkt"], multistart=5, progress=True)
    plot(table, kind=["time", "evaluations"], path=path)


PICTURES = {
    "clark-westerberg": clark_westerberg,
    "contours": contours,
    "point": point,
    "residuals": residuals,
    "convergence": convergence,
    "sweep": capacity_sweep,
    "profile": profile,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(PICTURES)}; by default all")
    names = parser.parse_args().names or list(PICTURES)
    if unknown := set(names) - set(PICTURES):
        parser.error(f"there is no picture named {', '.join(sorted(unknown))}")
    for name in names:
        PICTURES[name](IMAGES / f"{name}.png")
        print(f"docs/images/{name}.png")
