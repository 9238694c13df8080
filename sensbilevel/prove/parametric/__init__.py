"""A leader whose integers are the parameters of a linear or convex quadratic follower."""
