"""Engines for large convex programs whose solutions or multipliers are not unique, where Newton's active sets cycle."""
