"""What the follower does not care about and the leader does: equally good replies, and their multipliers."""
