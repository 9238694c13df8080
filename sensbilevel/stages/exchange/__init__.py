"""The exchange method of Blankenship and Falk (1976), for a follower that seeks the leader's worst case.

Such a follower makes the leader's row a semi-infinite one, which must hold for every feasible y. At the optimum several
replies are tied, and the gradient at any one of them leads nowhere. So each reply that was found is kept as a row.
"""
