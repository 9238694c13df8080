"""The exact engine for a linear follower with constant costs: one branch and cut.

problem     the matrices, and their split into leader and follower
units       the units in which SCIP sees them
fixing      the follower's variables that are the same in every optimal reply
follower    the follower's replies, and decision rules through them
improving   the test of a point, which gives an improving solution if the point fails
cases       the cut of an improving solution, as a disjunction of linear cases
diving      how strict inequalities enter the tree
tree        a node of SCIP's, and the ways to tighten or to split it
cuts/       the families of cuts that need no solve of the follower
rounding    points from a fractional x
handler     how SCIP calls back
branching   the model, which puts these together
"""
