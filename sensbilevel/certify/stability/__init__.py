"""How the follower's solution moves with x."""
