"""The constraint handler through which SCIP asks about its points."""

import threading
import weakref
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

ENFORCE_BEFORE_INTEGRALITY = 1  # SCIP's own handler, at priority 0, would branch on y before the follower is asked.
CHECK_LAST = -(10**7)  # A solve of the follower costs more than any of SCIP's own checks.


def include_handler(scip: Any, variables: Sequence[Any], decide: Callable[[Any, bool], Any]) -> None:
    """Lock the variables both ways, and leave each verdict to the bound method `decide(solution, enforce)`.

    SCIP calls its handlers while it is freed. That crashes the process if the garbage collector has already cleared
    their class. So the class is kept, and the model is freed as soon as the owner of `decide` is gone.
    """
    handler = _handler_class()()
    handler.variables = variables
    handler.decide = weakref.WeakMethod(decide)
    priorities = {"enfopriority": ENFORCE_BEFORE_INTEGRALITY, "chckpriority": CHECK_LAST}
    scip.includeConshdlr(handler, "follower", "", needscons=False, **priorities)
    free = getattr(scip, "free", scip.freeProb)  # Older versions of PySCIPOpt have only the latter.
    finalizer = weakref.finalize(decide.__self__, free)  # type: ignore[attr-defined]
    finalizer.atexit = not threading.current_thread().daemon  # A daemon may still be solving at the exit.


@cache
def _handler_class() -> Any:
    from pyscipopt import SCIP_RESULT, Conshdlr

    class Handler(Conshdlr):
        def conscheck(self, constraints: Any, solution: Any, *settings: Any) -> dict[str, Any]:
            return {"result": self.decide()(solution, False)}

        def consenfolp(self, *arguments: Any) -> dict[str, Any]:
            return {"result": self.decide()(None, True)}

        def consenfops(self, *arguments: Any) -> dict[str, Any]:
            return {"result": SCIP_RESULT.SOLVELP}

        def conslock(self, constraint: Any, kind: Any, positive: int, negative: int) -> None:
            for variable in self.variables:
                self.model.addVarLocksType(variable, kind, positive + negative, positive + negative)

    return Handler
