"""The sensitivity-based augmented Lagrangian method of Nolasco, King and Vassiliadis (2026).

The paper's algorithm is in three modules, and numbers in parentheses are its equations:

    method       the outer loop: the stopping tests, the multiplier update (30) and the penalty rule
    subproblem   the minimisation (28) over x, by L-BFGS-B
    merit        the augmented Lagrangian (26), its gradient (27), and the KKT residuals (22) to (24)

The paper assumes a smooth reply y(x) that exists for every x. The other modules deal with problems that lack one:

    entry        finds a start at which the follower has a reply
    kinks        descends where y(x) is not differentiable
    restoration  turns the last iterate into an exactly feasible point
    run          holds the state of one run, and calls these three on behalf of the outer loop
"""
