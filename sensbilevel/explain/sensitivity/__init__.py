"""Derivatives of an optimum in the parameters, from its own optimality conditions.

1. `conditions/` writes the problem near the optimum as one program with complementarity pairs. Each inner problem,
   such as the follower's, is replaced by its KKT conditions, and only the rows that bind are kept.
2. `linearised.py` scales that program and finds its multipliers.
3. `critical.py` finds the rows that bind at no cost, and so may let go. In most problems there are none.
4. `piece.py` factorises the KKT matrix of the other rows, and `derivatives.py` solves with it for every parameter. The
   matrix may be singular: its null space tells which variables are not unique, and which parameters make a kink.
5. `optimum.py` compares the pieces, and the optima that are as good, and `table.py` names the rows and the columns.

`rivals.py` finds the follower's tied replies, and `divergence.py` an inner problem without multipliers. The linear
algebra is in `multipliers.py`, `singular.py` and `sparse.py`.
"""
