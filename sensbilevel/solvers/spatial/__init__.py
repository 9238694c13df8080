"""Nonconvex programs for SCIP: their algebra, the ranges that their rows imply, and the model."""
