"""How a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    """How a solve ended. Members compare equal to their lower-case names.

    Attributes:
        CONVERGED: the point is verified, and is stationary, proved, or at the limit of an optimum that is not attained.
        STALLED: the point is verified, but may be improvable. This too is a success.
        REJECTED: the method ended where the follower can do better, or where a constraint fails.
        INFEASIBLE: no bilevel-feasible point was found. `Result.proved` says whether there is none.
        UNBOUNDED: the leader's or the follower's objective improved for as far as it was followed.
        ITERATION_LIMIT, TIME_LIMIT: that limit was reached. The result holds the best verified point, if there is one.
        INTERRUPTED: Ctrl-C, SIGTERM or the callback ended the solve. The result holds that point too.
        FAILED: the arithmetic failed, and the message gives the cause.
    """

    CONVERGED = "converged"
    STALLED = "stalled"
    REJECTED = "rejected"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    FAILED = "failed"

    @property
    def success(self) -> bool:
        """Whether a result with this status is a verified, finished answer."""
        return self in (Status.CONVERGED, Status.STALLED)

    def __repr__(self) -> str:
        return repr(self.value)
