"""The worst case of a robust constraint with recourse: the maximum over the cases of a minimum over the recourse.

rows, units   the requirements compiled for all designs, and their units at one
elastic       the program that gives the *level* of a case: how far its rows must give, or minus their room
operator      the lowest level over the recourse, with its integers and its local minima
steps, ascent the climb to a case whose level is locally highest
alternation   a quicker climb for linear rows over a convex set
chords        the search for gaps between the assignments of the recourse's integers
inquiry       these at one design
proofs/       that every case has a recourse
block         the adversary for one independent block, which `splitting` finds
adversary     the entry point
"""

from sensbilevel.robust.recourse.adversary import RecourseAdversary

__all__ = ["RecourseAdversary"]
