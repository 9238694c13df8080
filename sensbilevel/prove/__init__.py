"""Lower bounds on the leader's objective over all bilevel-feasible points."""
