"""The set of cases of a robust constraint.

forms        the rows that are affine or quadratic in the case, and their coefficients at a design
batches      expressions evaluated at many cases in one call
description  what is known of the set for all designs
boxes        a box around the set, from its affine rows
extremes     its furthest points in given directions, by LPs or integer programs
listing      its vertices or its whole-number points, where they are few
local        local minima over it
region       the set at one design, which brings these together
samples      points within it
case_set     the entry point
"""

from sensbilevel.robust.sets.case_set import CaseSet
from sensbilevel.robust.sets.region import Region

__all__ = ["CaseSet", "Region"]
