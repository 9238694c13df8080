"""The exact engine for a linear follower with constant costs: one branch and bound, with value-function cuts.

problem     the matrices, and their split into leader and follower
units       the units in which SCIP sees them
follower    the follower's replies, and decision rules through them
improving   the test of a point, which gives an improving solution if the point fails
cases       the cut of an improving solution, as a disjunction of linear cases
diving      how strict inequalities enter the tree
branching   the tree, which puts these together
"""
