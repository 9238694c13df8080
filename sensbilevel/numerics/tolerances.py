"""The tolerances that more than one module relies on. One that a single module uses is named at its top.

Unless said otherwise they are in scaled units, where variables, rows and objectives are of order one.
"""

TOLERANCE = 1e-6  # of a verdict on a point from elsewhere: what NLP solvers deliver by default
POLISHED_TOLERANCE = 1e-8  # a polished point is exact, so it is held to more
ROUNDING = 1e-14  # relative: the error of a sum of some dozens of terms
CANCELLED = 1e-11  # relative: what is left of terms that cancel, after the rounding of a linear solve
FEASIBLE = 1e-9  # the violation that an engine's answer may have
ACTIVE = 1e-6  # a slack or a multiplier below this is zero
DISTINCT = 1e-4  # points closer than this are one
FAR = 1e8  # a point beyond this counts as infinitely far
INFINITE = 1e19  # a bound from here on stands for none, as in IPOPT
TOKEN = 1e-200  # a multiplier that only says that its constraint is in the active set
IMPROVEMENT = 1e-7  # a new point is better if it lowers F by this
X_RADIUS, Y_RADIUS = 1e-3, 1e-2  # within these, points of equal value are one optimum, and runs are in one basin
GAIN = 1e-9  # a smaller change in an objective is no change
EXACT = 1e-12  # a residual that one more Newton step would not reduce
WHOLE = 1e-6  # how far from a whole number an engine may leave an integer variable
AGREEMENT = 100  # tolerances, by which the leader's values may differ at the accurately solved reply
TIED = 1e-10  # relative to the terms that differ: costs that agree to this are equal
