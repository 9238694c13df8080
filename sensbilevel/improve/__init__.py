"""Searches from a point: the polish, and what goes beyond it."""
