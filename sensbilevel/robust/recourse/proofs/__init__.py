"""Proofs that every case has a recourse. Each also finds a failing case that a search has missed.

listing     a recourse for each of finitely many cases
vertices    the same for the vertices of a polytope, where the rows are convex
duality     one MILP over the case and the multipliers of a linear recourse
cover       boxes of cases, each with one of the `rules`, which must pass the `check` on `affine` `enclosures`
choice      which of them is tried, and with how much work
"""
