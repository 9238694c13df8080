"""The follower's optimal set at one x: all its optimal replies and their multipliers, which are called ties here."""
