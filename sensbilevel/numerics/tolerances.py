"""The tolerances that more than one module relies on. One that a single module uses is named at its top.

Unless said otherwise they are in scaled units, where variables, rows and objectives are of order one.
"""

# Verdicts
TOLERANCE = 1e-6  # A point from elsewhere is judged to this, which is what NLP solvers deliver by default.
POLISHED_TOLERANCE = 1e-8  # A polished point is exact, so it is held to more.
AGREEMENT = 100  # The leader's values at y and at the accurately solved reply may differ by so many tolerances.

# Floating point. The first three are relative to the terms that are added.
ROUNDING = 1e-14  # A sum of some dozens of terms has this error.
CANCELLED = 1e-11  # This much is left of terms that cancel, after the rounding of a linear solve.
TIED = 1e-10  # Two costs are equal if they agree to this in the terms in which they differ.
EXACT = 1e-12  # One more Newton step would not reduce a residual of this size.

# Engines
FEASIBLE = 1e-9  # An engine's answer may violate a limit by this much.
WHOLE = 1e-6  # An engine may leave an integer variable so far from a whole number.
ACTIVE = 1e-6  # A slack or a multiplier below this counts as zero.
TOKEN = 1e-200  # A multiplier of this size only says that its constraint is in the active set.
FAR = 1e8  # A point beyond this counts as infinitely far.
INFINITE = 1e19  # A bound from here on stands for none, as in IPOPT.

# Telling points apart
GAIN = 1e-9  # A smaller change in an objective is no change.
IMPROVEMENT = 1e-7  # A new point is better if it lowers F by this.
DISTINCT = 1e-4  # Points that are closer than this are one.
X_RADIUS = 1e-3  # Within this distance in x, points of equal value are one optimum, and runs are in one basin.
Y_RADIUS = 1e-2  # This is the same distance in y. It is wider, since a reply magnifies an error in x.
