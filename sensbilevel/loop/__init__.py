"""The one loop that runs a plan, and the pool of points and bounds that it alone changes."""
