"""The worst cases of a robust constraint without recourse. Each requirement is a global maximisation of its own.

row         one requirement, with what is compiled for it
affine      the exact maxima of rows that are affine in the case
sampling    starts on the peaks that samples show
climbing    from a start to a local maximum
hopping     from one peak to higher ones, in many dimensions
curvature   proofs for concave and for convex rows
enclosures  bounds on a row over many boxes at once
branching   branch and bound on those, which also finds the peaks that no sample hits
spatial     a proof by SCIP
proofs      these in order, for one row
adversary   the searches and the verdict, for all rows
"""

from sensbilevel.robust.rows.adversary import RowAdversary

__all__ = ["RowAdversary"]
