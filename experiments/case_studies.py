"""Solve the case studies from 20 starts, print their answers, and draw the pictures of docs/cases/.

python experiments/case_studies.py [NAME ...]
"""

import sys
from pathlib import Path

import numpy as np

from sensbilevel import catalogue, plot, solve, sweep

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def main(names: list[str]) -> None:
    cases = catalogue().query("group == 'cases'").set_index("name")
    for name in names or cases.index:
        result = solve(name, multistart=20)
        values = f"{result.objective:<14.8g}reference {cases.best[name]:<13.9g}"
        print(f"{name:26}{result.status:11}{values}x = {result.x[:6]}")
        if not result.success or not np.isclose(result.objective, cases.best[name], rtol=1e-3, atol=0):
            print("  The reference value was not reached, so the picture is not redrawn.")
            continue
        plot(result, kind=["model", "cases"] if len(result.worst_cases) else "model", path=IMAGES / f"{name}.png")
        if name == "SteamReformer":
            plot(sweep(name, "min_conversion", np.linspace(0.5, 0.98, 25)), path=IMAGES / "SteamReformerSweep.png")


if __name__ == "__main__":
    main(sys.argv[1:])
