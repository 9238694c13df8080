"""IPOPT, silent and obedient to Ctrl-C and the time limit."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import casadi as ca

from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.runtime.threads import one_thread
from sensbilevel.symbolic.evaluation import calls_out, silenced

QUIET = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,  # Its failure is printed straight to stderr.
    "error_on_fail": False,
    "inputs_check": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.option_file_name": "",  # A stray ipopt.opt in the working directory must not change results.
    "ipopt.bound_relax_factor": 0.0,  # The default of 1e-8 breaks logarithms at a bound.
}


# IPOPT's statuses in our words; any other is "failed". "Acceptable" proves nothing, so "solved" is only a claim.
ENDINGS = {
    "Solve_Succeeded": "solved",
    "Solved_To_Acceptable_Level": "solved",
    "Feasible_Point_Found": "solved",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "diverged",
    "Maximum_Iterations_Exceeded": "iteration_limit",
    "Search_Direction_Becomes_Too_Small": "stalled",
    "Invalid_Number_Detected": "undefined",
    "Not_Enough_Degrees_Of_Freedom": "undefined",
}


@dataclass(frozen=True)
class IpoptRun:
    """IPOPT's last iterate. Both bounds of a row or variable share one multiplier, positive at the upper one."""

    x: Array
    f: float
    g: Array
    lam_g: Array
    lam_x: Array
    status: str
    iterations: int

    @property
    def ending(self) -> str:
        """How the run ended, as one of the values of `ENDINGS` or "failed"."""
        return ENDINGS.get(self.status, "failed")


class _Watch(ca.Callback):
    """Asks IPOPT to stop after an iteration once the deadline has passed."""

    def __init__(self) -> None:
        ca.Callback.__init__(self)
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        return [int(clock.expired())]


class Ipopt:
    """One parametric IPOPT solver for `nlp`, a mapping with x, f, g and p; called like a CasADi `nlpsol`."""

    def __init__(self, nlp: Mapping[str, Any], options: Mapping[str, Any] | None = None) -> None:
        self._watch = _Watch()
        settings = {**QUIET, "iteration_callback": self._watch, **(options or {})}
        dense = {key: ca.densify(value) if key in ("f", "g") else value for key, value in nlp.items()}
        self._solver = ca.nlpsol("ipopt", "ipopt", dense, settings)
        self._calls_out = calls_out(self._solver.oracle())

    def __call__(self, **arguments: Any) -> IpoptRun:
        clock.check()
        with clock.deferring(), one_thread(), silenced() if self._calls_out else nullcontext():
            found = self._solver(**arguments)
        stats = self._solver.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":  # This is all that CasADi leaves of a Ctrl-C.
            raise KeyboardInterrupt
        x, g, lam_g, lam_x = (found[key].full().ravel() for key in ("x", "g", "lam_g", "lam_x"))
        return IpoptRun(x, float(found["f"]), g, lam_g, lam_x, stats["return_status"], stats.get("iter_count", 0))
