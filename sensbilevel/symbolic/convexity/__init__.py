"""Proofs of convexity. `program.py` has the test of a whole program, and the other modules have its rules."""

from sensbilevel.symbolic.convexity.program import Convexity, SymbolicConvexity

__all__ = ["Convexity", "SymbolicConvexity"]
