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
}
ENDINGS |= dict.fromkeys(
    ("timelimit", "nodelimit", "totalnodelimit", "stallnodelimit", "sollimit", "memlimit"), "limit"
)
LONGEST_RUN = 1e9  # seconds; SCIP takes no infinity
FIRST_SLICE, LONGEST_SLICE = 25, 1000  # nodes between two looks at a run
REMINDER = 0.02  # seconds between requests to stop, since SCIP forgets one that comes before it has begun
OWN_GAP = 0.05  # of the caller's gap
MAGNIFIED = 32  # SCIP's LPs take a reduced cost below 1e-7 for none, which adds up over a long range
HEAVIEST = 1e4  # coefficient of the objective, beside which the LP still resolves the smallest
LP_RESOLUTION = 1e-8  # of the objective's unit. It counts where a penalty has made that unit large.
APART = 1e-5  # of the objective's step: SCIP can take values that are closer than this for equal
BIG_M = 1e4  # With coefficients further apart in an integer's row, SCIP's presolve or its cuts can remove the optimum.
SAFE_AND_QUIET = {
    "misc/usesymmetry": 0,  # its graph library has crashed the process
    # With these inequalities SCIP 10.0 cuts off the optimum of small polynomial problems, as of NieWangYe2017Ex61.
    "propagating/obbt/createbilinineqs": False,
    "nlhdlr/bilinear/enabled": False,
    # Its cuts from an SOS1 pair and the simplex tableau have removed the optimum beside a big-M row.
    "separating/disjunctive/freq": -1,
    "misc/catchctrlc": False,  # its own handler prints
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
    """`bound` is the lower bound on the objective that the run has shown."""

    ending: Ending
    bound: float
    nodes: int
    iterations: int


class ScaledModel:
    """A model of SCIP's, whose objective is (the caller's - offset) / unit. Values here are the caller's.

    Attributes:
        source: its name, for a message about its bound.
        sound: whether it holds every feasible point below its ceiling, but for the `omissions`. If not, it is a search.
        omissions: the thin sets of points that it leaves out, in words.
        ceiling: it looks only below this value, so no higher bound follows from it.
        discount: what to take off SCIP's bound, where its LPs cannot resolve the gap.
    """

    source = "global solver"
    sound = True

    def __init__(self, scip: Any, unit: float, offset: float) -> None:
        self.scip, self._unit, self._offset = scip, unit, offset
        self._seen = math.inf
        self.omissions: tuple[str, ...] = ()
        self.ceiling = math.inf
        self.discount = 0.0

    def unscaled(self, value: float) -> float:
        return value * self._unit + self._offset

    def aim(self, bound: float, ceiling: float, gap: float) -> None:
        """Stop once the bound, less the discount, is this high, or well within the gap of SCIP's own point.

        Look only below the ceiling, which is raised if SCIP could not tell it from the bound.
        """
        self.scip.setParam("limits/absgap", OWN_GAP * gap / self._unit)
        resolution = LP_RESOLUTION * self._unit
        self.discount = resolution if resolution > OWN_GAP * gap else 0.0
        bound += min(self.discount, gap / 2)
        if ceiling < math.inf:
            ceiling = max(ceiling, bound + APART * self._step * self._unit)
            self.ceiling = min(self.ceiling, ceiling)
            self.scip.setParam("limits/dual", (bound - self._offset) / self._unit)
            self.scip.setObjlimit(min((ceiling - self._offset) / self._unit, self.scip.getObjlimit()))

    @cached_property
    def _step(self) -> float:
        """The unit in which SCIP compares values: 1, or the costs' common divisor, which is at most the least cost."""
        costs = [abs(cost) for variable in self.scip.getVars() if (cost := variable.getObj())]
        return max(min(costs, default=1.0), 1.0)

    def slices(self) -> Iterator[ScipRun]:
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
        """SCIP's best point, if it is below this value and has not been given before."""
        for solution in self.scip.getSols()[:1]:
            if (value := self.unscaled(self.scip.getSolObjVal(solution))) < min(below, self._seen):
                self._seen = value
                return self.point(solution)
        return None

    def point(self, solution: Any) -> Array:
        raise NotImplementedError


def objective_unit(wanted: float, largest: float) -> float:
    """The unit for an objective with this largest coefficient, which is to be resolved relative to `wanted`."""
    return max(min(wanted, largest) / MAGNIFIED, largest / HEAVIEST)


def new_model() -> Any:
    from pyscipopt import Model

    model = Model()
    model.hideOutput()
    model.setParams(SAFE_AND_QUIET)
    return model


def optimise(model: Any) -> ScipRun:
    """Minimise. At the deadline the run ends with "limit", so that the caller can keep what it found."""
    clock.check()
    with signals.deferred():  # PySCIPOpt prints an exception that is raised in a plug-in, and fails
        survived = _run(model)
    if not survived:
        clock.check()
        return ScipRun("failed", -math.inf, 0, 0)
    if (status := model.getStatus()) == "userinterrupt":
        raise KeyboardInterrupt
    ending, bound = ENDINGS.get(status, "failed"), model.getDualbound()
    if ending in ("failed", "unbounded") or model.isInfinity(abs(bound)):
        bound = math.inf if ending not in ("failed", "unbounded") and bound > 0 else -math.inf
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
            except Exception:  # PySCIPOpt has no class of its own for a numerical failure
                return False
        if not (signalled.is_set() and model.getStatus() == "userinterrupt"):
            return True


def in_slices(model: Any) -> Iterator[ScipRun]:
    """The run so far, after the root and then at growing counts of nodes, which do not depend on the machine."""
    nodes = 1
    while True:
        model.setParam("limits/totalnodes", nodes)
        yield (run := optimise(model))
        if run.ending != "limit":
            return
        nodes += min(max(nodes, FIRST_SLICE), LONGEST_SLICE)


@cache
def _library() -> Any:
    """SCIP's C interface, where the platform finds it through PySCIPOpt's module."""
    from pyscipopt import scip

    with suppress(OSError):
        if hasattr(library := ctypes.CDLL(scip.__file__), "SCIPmessageSetErrorPrinting"):
            return library
    return None


@contextmanager
def _without_error_lines() -> Iterator[None]:
    """SCIP prints errors, even those that it recovers from, past its message handler."""
    if library := _library():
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
            with suppress(OSError):  # an event loop may have been listening before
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
