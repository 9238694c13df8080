"""`write_instance`: a linear problem as the pair of files that other bilevel solvers read."""

import os

from sensbilevel.errors import OptionError
from sensbilevel.model.files.loading import Source, load
from sensbilevel.model.files.mps.linear_form import as_instance
from sensbilevel.model.files.mps.writing import aux_text, mps_text
from sensbilevel.runtime.output import as_path, check_writable, write_atomically


def write_instance(problem: Source, path: str | os.PathLike[str]) -> None:
    """Write a linear problem, with or without integers, as MPS and AUX files that MibS and `load` read.

    Both levels minimise in these files, so a maximum is negated. Parameters are written at their values, and
    independent followers as one that minimises the sum of their objectives. The format has no place for the follower's
    constant and its terms in the leader's variables; they do not change its reply. Blanks in names become `_`.

    Args:
        problem: A model, a problem, a catalogue name or a model file.
        path: The AUX file, such as "plant.aux". The MPS file is written beside it, as "plant.mps". Both are replaced.

    Raises:
        ModelError: If an objective or a constraint is not linear, which the message names, or if the problem has
            prices, a `for_all`, or followers that depend on each other.
        OptionError: If the path does not end in .aux or .mps, or cannot be written.
    """
    given = as_path(path)
    if given.suffix.lower() not in (".aux", ".mps"):
        raise OptionError(f"Cannot write {given}: the name must end in .aux. The .mps file is written beside it.")
    paths = {ending: given.with_suffix(ending) for ending in (".aux", ".mps")} | {given.suffix.lower(): given}
    loaded = load(problem)
    instance = as_instance(loaded)
    notes = ["The leader maximises in the model, so its objective is negated here."] if loaded.leader_sign < 0 else []
    for one in paths.values():
        check_writable(one)
    write_atomically(paths[".mps"], mps_text(instance, loaded.name, notes).encode())
    write_atomically(paths[".aux"], aux_text(instance).encode())
