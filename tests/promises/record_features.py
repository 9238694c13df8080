"""Save results with integers, prices, proofs and pessimists: run `python record_features.py FOLDER`, once.

FOLDER is named after the release that runs the script, and must hold the model files already.
"""

import sys
from pathlib import Path

import sensbilevel as sb

# For each saved result: its model file, and the arguments of `solve`.
SOLVES = {
    "integers": ("integers.toml", {}),
    "switches": ("switches.toml", {}),
    "instance": ("depot.aux", {}),
    "prices": ("prices.toml", {}),
    "proof-closed": ("wells.toml", {"prove": True}),
    "proof-open": ("open.toml", {"prove": True}),
    "proof-infeasible": ("infeasible.toml", {"prove": True}),
    "optimist": ("ties.toml", {}),
    "pessimist": ("ties.toml", {"pessimistic": True}),
    "pessimist-prices": ("prices.toml", {"pessimistic": True}),
    "pessimist-integers": ("integers.toml", {"pessimistic": True}),
}


def comparison(folder):
    """The arguments of the saved comparison."""
    files = ("integers.toml", "switches.toml", "depot.aux", "prices.toml", "infeasible.toml")
    return {"problems": [folder / name for name in files], "methods": ["alm", "kkt", "exact"]}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, (file, arguments) in SOLVES.items():
        sb.solve(folder / file, **arguments).save(folder / f"result-{name}.json")
    sb.compare(**comparison(folder), output=folder / "comparison.csv")
