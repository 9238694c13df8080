"""Why a problem is infeasible: a minimal set of specifications that cannot hold together, and what each must give."""
