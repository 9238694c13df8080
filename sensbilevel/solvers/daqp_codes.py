"""The codes and settings of DAQP, the engine for small dense QPs."""

SOLVED = 1  # The exit flag for an optimum.
INFEASIBLE = (-1, -6)  # The exit flags for constraints that conflict.
EQUALITY = 5  # The kind of a constraint whose two limits are one.
NO_LIMIT = 1e30  # DAQP takes this for infinity.

NO_CUTOFF = 1e300  # By default DAQP calls a QP infeasible once its objective passes 1e30.
ZERO_TOLERANCE = 1e-20  # DAQP takes smaller squared lengths for zero. A stiff Hessian makes the rows short.
