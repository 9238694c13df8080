"""Stages for a pessimistic leader: optimistic solves propose each x, and the worst reply there decides."""
