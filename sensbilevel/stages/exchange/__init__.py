"""The exchange method of Blankenship and Falk (1976), for a follower that seeks the leader's worst case.

Such a follower makes the leader's row a semi-infinite one, which must hold for every feasible y. At the optimum several
replies are tied, and the gradient at any one of them leads nowhere. So each reply that was found is kept as a row.

An *adversary* is a group of the follower's blocks that does so. The *harm* of its reply is the value of those of the
leader's functions (F, G) that the reply enters, so the worst case is the reply with the largest harm.
"""
