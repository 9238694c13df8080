"""Derivatives of an optimum in the parameters, from its own optimality conditions.

1. `conditions.py` writes the problem near the optimum as one program with complementarity pairs. Each inner problem,
   such as the follower's, is replaced by its KKT conditions, and only the rows that bind are kept.
2. `linearised.py` scales that program and finds its multipliers.
3. `critical.py` finds the rows that bind at no cost, and so may let go. In most problems there are none.
4. `derivatives.py` factorises the KKT matrix of the other rows, and solves with it for every parameter. The matrix may
   be singular: its null space tells which variables are not unique, and in which parameters the optimum has a kink.
"""
