"""A bound on a row by SCIP's spatial branch and bound. It speaks only of the cases at which the row is defined."""

import casadi as ca
import numpy as np

from sensbilevel.robust.rows.climbing import Climber
from sensbilevel.robust.rows.row import Finding, Peak
from sensbilevel.robust.sets.boxes import engine_units
from sensbilevel.solvers.scip import in_slices
from sensbilevel.solvers.spatial.model import SHARPNESSES, SpatialModel
from sensbilevel.solvers.spatial.program import SpatialProgram
from sensbilevel.solvers.spatial.translation import lacking
from sensbilevel.symbolic.tape import Tape

RESOLUTION = 1e-5  # The gap is this share of the objective's unit, which makes it ten times SCIP's tolerance.
ITERATIONS_PER_NODE = 25  # The budget also counts simplex iterations, of which a large model's nodes take far more.
HEADROOM = 100  # SCIP may look so many gaps below the best peak, so that a run which loses that peak gives itself away.


def by_scip(climber: Climber, peaks: list[Peak], gap: float, nodes: int) -> Finding:
    """Show that the row is at most `gap`, or find a higher peak. The best known one must be finite and below it."""
    form = climber.row.scalar_form
    assert form is not None
    region = climber.region
    value = peaks[0].value
    cutoff = -value + HEADROOM * gap
    program = SpatialProgram(
        Tape(ca.vertcat(-form.row, form.set_rows), form.case, form.p),
        form.parameter(climber.design)[0],
        region.box.followed_by(region.description.limits),
        engine_units(region.box, region.integer),
        cutoff,
        integer=region.integer,
    )
    obstacle = "SCIP's tolerances are too coarse for it"
    for sharpness in SHARPNESSES:
        model = SpatialModel(
            program.algebra, program.variables, program.objective, gap / RESOLUTION, program.rows, (), sharpness
        )
        if model.unbounded:
            remedy = "Simplify it" if np.isfinite(region.box).all() else "Give the case finite bounds"
            obstacle = f"intervals find no upper limit to its terms. {remedy}"
            break
        model.aim(-gap / 2, cutoff, gap)
        for run in in_slices(model.scip):
            bound = model.discount - model.unscaled(run.bound)
            candidate = model.new_point(-max(value, 0.0) - gap / 10)
            if candidate is not None:
                peaks = climber.peaks(climber.start_near(candidate), peaks)
                if peaks[0].value > max(value, 0.0) + gap / 10:
                    return Finding(peaks)
            if value - gap <= bound <= gap:
                return Finding(peaks, max(bound, value))
            if run.nodes > nodes or run.iterations > ITERATIONS_PER_NODE * nodes:
                return Finding(peaks, obstacle="SCIP had not closed its gap within its budget", wants_more_work=True)
            if candidate is not None and -model.unscaled(model.scip.getPrimalbound()) > gap:
                break  # That point owes its value to SCIP's tolerances, and keeps the bound from falling.
    untranslated = sorted(program.algebra.unknown.values())
    return Finding(peaks, obstacle=lacking(untranslated[0]) if untranslated else obstacle)
