"""One interface for a follower, `LowerLevel`, and the kinds of follower behind it."""
