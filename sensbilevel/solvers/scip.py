"""SCIP, silent and obedient to Ctrl-C and the time limit."""

import ctypes
import math
import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from typing import Any, Literal, NamedTuple

from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock, signals

Ending = Literal["optimal", "infeasible", "unbounded", "limit", "failed"]

# "inforunbd" and "unknown" prove nothing, so they count as "failed".
ENDINGS: dict[str, Ending] = {
    "optimal": "optimal",
    "gaplimit": "optimal",
    "duallimit": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "timelimit": "limit",
    "nodelimit": "limit",
    "totalnodelimit": "limit",
    "stallnodelimit": "limit",
    "sollimit": "limit",
    "memlimit": "limit",
}
LONGEST_RUN = 1e9  # SCIP takes no infinite time limit, so this many seconds stand for none.
FIRST_SLICE = 25  # The fewest nodes between two looks at a run, each of which costs a return from SCIP.
LONGEST_SLICE = 1000  # The most nodes between two looks, so that the caller soon hears of a new point.
REMINDER = 0.02  # Seconds between requests to stop, since SCIP forgets one that comes before it has begun.
OWN_GAP = 0.05  # SCIP stops at this share of the caller's gap, which leaves the rest for the errors of its point.
MAGNIFIED = 32  # The objective's factor. SCIP's LPs ignore reduced costs below 1e-7, which add up over a long range.
HEAVIEST = 1e4  # Beside a larger coefficient of the objective, SCIP's LPs no longer resolve the smallest.
LP_RESOLUTION = 1e-8  # The error of SCIP's bound, in the objective's unit. It counts where a penalty makes that large.
APART = 1e-5  # SCIP can take values for equal that differ by less than this share of the objective's step.
BIG_M = 1e4  # With coefficients further apart in an integer's row, SCIP's presolve or its cuts can remove the optimum.
SAFE_AND_QUIET = {
    "misc/usesymmetry": 0,  # Its graph library has crashed the process.
    # With these inequalities SCIP 10.0 cuts off the optimum of small polynomial problems, as of NieWangYe2017Ex61.
    "propagating/obbt/createbilinineqs": False,
    "nlhdlr/bilinear/enabled": False,
    # Its cuts from an SOS1 pair and the simplex tableau have removed the optimum beside a big-M row.
    "separating/disjunctive/freq": -1,
    "misc/catchctrlc": False,  # Its own handler prints.
    # The LP solver prints if it is asked for a tolerance below 1e-10, as these two would on numerical trouble.
    "constraints/nonlinear/tightenlpfeastol": False,
    "propagating/obbt/dualfeastol": 1e-7,
}
WITHOUT_PRESOLVE = {
    "presolving/maxrounds": 0,
    "presolving/maxrestarts": 0,
    "constraints/SOS1/sepafreq": -1,
    "separating/gomory/freq": -1,
}


class ScipRun(NamedTuple):
    """How a run has ended, the lower bound that it has shown, and its counts of nodes and of simplex iterations."""

    ending: Ending
    bound: float
    nodes: int
    iterations: int


class ScaledModel:
    """A model of SCIP's, whose objective is (the caller's - offset) / unit. Values here are the caller's.

    Attributes:
        source: Its name, for a message about its bound.
        sound: Whether it holds every feasible point below its cutoff, but for the `omissions`. If not, it is a search.
        omissions: The thin sets of points that it leaves out, in words.
        cutoff: It looks only below this value, so no higher bound follows from it.
        discount: What to take off SCIP's bound, where its LPs cannot resolve the gap.
    """

    source = "global solver"
    sound = True

    def __init__(self, scip: Any, unit: float, offset: float) -> None:
        self.scip = scip
        self._unit = unit
        self._offset = offset
        self._best_given = math.inf  # The value of the last point that `new_point` has returned.
        self.omissions: tuple[str, ...] = ()
        self.cutoff = math.inf
        self.discount = 0.0

    def unscaled(self, value: float) -> float:
        """Return a value of SCIP's objective as one of the caller's."""
        return value * self._unit + self._offset

    def aim(self, bound: float, cutoff: float, gap: float) -> None:
        """Stop once the bound, less the discount, is this high, or well within the gap of SCIP's own point.

        Look only below the cutoff, which is raised if SCIP could not tell it from the bound.
        """
        self.scip.setParam("limits/absgap", OWN_GAP * gap / self._unit)
        resolution = LP_RESOLUTION * self._unit
        self.discount = resolution if resolution > OWN_GAP * gap else 0.0
        bound += min(self.discount, gap / 2)
        if cutoff < math.inf:
            cutoff = max(cutoff, bound + APART * self._step * self._unit)
            self.cutoff = min(self.cutoff, cutoff)
            self.scip.setParam("limits/dual", (bound - self._offset) / self._unit)
            self.scip.setObjlimit(min((cutoff - self._offset) / self._unit, self.scip.getObjlimit()))

    @cached_property
    def _step(self) -> float:
        """The unit in which SCIP compares values: 1, or the costs' common divisor, which is at most the least cost."""
        costs = [abs(variable.getObj()) for variable in self.scip.getVars()]
        least = min((cost for cost in costs if cost), default=1.0)
        return max(least, 1.0)

    def slices(self) -> Iterator[ScipRun]:
        """Run SCIP, and yield the run so far at growing counts of nodes."""
        return in_slices(self.scip)

    def skip_presolve(self) -> None:
        """Do without the reductions of the presolve, where most wrong verdicts begin.

        The cuts from SOS1 constraints go too. On a model that was not presolved they have removed the optimum.
        Gomory's cuts are left out as well, since they come from the simplex tableau, which is inexact beside a big M.
        """
        self.scip.setParams(WITHOUT_PRESOLVE)

    def take_care(self) -> None:
        """For a second run, which must differ from the first: skip the presolve, or else SCIP's own cuts too."""
        from pyscipopt import SCIP_PARAMSETTING

        if not self.scip.getParam("presolving/maxrounds"):
            self.scip.setSeparating(SCIP_PARAMSETTING.OFF)
        self.skip_presolve()

    def new_point(self, below: float) -> Array | None:
        """Return SCIP's best point, if it is below this value and has not been given before."""
        solutions = self.scip.getSols()
        if not solutions:
            return None
        value = self.unscaled(self.scip.getSolObjVal(solutions[0]))
        if not value < min(below, self._best_given):
            return None
        self._best_given = value
        return self.point(solutions[0])

    def point(self, solution: Any) -> Array:
        """Return the caller's variables in a solution of SCIP's, in the caller's units."""
        raise NotImplementedError


def objective_unit(wanted: float, largest: float) -> float:
    """Return the unit for an objective with this largest coefficient, which is to be resolved relative to `wanted`."""
    return max(min(wanted, largest) / MAGNIFIED, largest / HEAVIEST)


def new_model() -> Any:
    """Return an empty model that prints nothing, and does without the parts of SCIP that have given wrong answers."""
    from pyscipopt import Model

    model = Model()
    model.hideOutput()
    model.setParams(SAFE_AND_QUIET)
    return model


def optimise(model: Any) -> ScipRun:
    """Minimise. At the deadline the run ends with "limit", so that the caller can keep what it found."""
    clock.check()
    with signals.deferred():  # PySCIPOpt prints an exception that is raised in a plug-in, and fails.
        survived = _run(model)
    if not survived:
        clock.check()
        return ScipRun("failed", -math.inf, 0, 0)
    status = model.getStatus()
    if status == "userinterrupt":
        raise KeyboardInterrupt
    ending = ENDINGS.get(status, "failed")
    bound = model.getDualbound()
    if ending in ("failed", "unbounded"):
        bound = -math.inf
    elif model.isInfinity(abs(bound)):
        bound = math.copysign(math.inf, bound)
    nodes = model.getNTotalNodes()
    return ScipRun(ending, bound, nodes, model.getNLPIterations() if nodes else 0)


def _run(model: Any) -> bool:
    """Run SCIP, and return False if it has failed. It goes on after a signal whose handler has not asked for a stop."""
    while True:
        model.setParam("limits/time", min(model.getSolvingTime() + clock.remaining(), LONGEST_RUN))
        with _without_error_lines(), _paused_by_signals(model) as signalled:
            if signals.stop_requested():
                return True
            try:
                model.optimizeNogil()
            except Exception:  # PySCIPOpt has no class of its own for a numerical failure.
                return False
        if not (signalled.is_set() and model.getStatus() == "userinterrupt"):
            return True


def in_slices(model: Any) -> Iterator[ScipRun]:
    """Yield the run so far, after the root and then at growing counts of nodes, which are the same on any machine."""
    nodes = 1
    while True:
        model.setParam("limits/totalnodes", nodes)
        run = optimise(model)
        yield run
        if run.ending != "limit":
            return
        nodes += min(max(nodes, FIRST_SLICE), LONGEST_SLICE)


@cache
def _library() -> Any:
    """Return SCIP's C interface, or None unless the platform finds it through PySCIPOpt's module."""
    from pyscipopt import scip

    with suppress(OSError):
        library = ctypes.CDLL(scip.__file__)
        if hasattr(library, "SCIPmessageSetErrorPrinting"):
            return library
    return None


@contextmanager
def _without_error_lines() -> Iterator[None]:
    """Silence the errors that SCIP prints past its message handler, even where it recovers from them."""
    library = _library()
    if library:
        library.SCIPmessageSetErrorPrinting(None, None)
    try:
        yield
    finally:
        if library:
            library.SCIPmessageSetErrorPrintingDefault()


@contextmanager
def _paused_by_signals(model: Any) -> Iterator[threading.Event]:
    """Interrupt SCIP when a signal comes, so that its handler can run. The event tells whether one has come.

    Python runs no signal handler while SCIP works, but it reports each signal at once to a waiting thread.
    """
    signalled = threading.Event()
    if not signals.in_main_thread():
        yield signalled
        return
    done = threading.Event()
    heard, told = socket.socketpair()

    def watch() -> None:
        while numbers := heard.recv(64):
            with suppress(OSError):  # An event loop may have been listening before.
                os.write(previous, numbers)
            if any(number in numbers for number in signals.STOP_SIGNALS):
                signalled.set()
            while signalled.is_set() and not done.wait(REMINDER):
                model.interruptSolve()

    watcher = threading.Thread(target=watch, daemon=True)
    with heard, told:
        told.setblocking(False)
        previous = signal.set_wakeup_fd(told.fileno())
        try:
            watcher.start()
            yield signalled
        finally:
            signal.set_wakeup_fd(previous)
            done.set()
            told.shutdown(socket.SHUT_WR)
            watcher.join()
