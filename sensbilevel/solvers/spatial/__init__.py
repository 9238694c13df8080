"""State nonconvex programs for SCIP's spatial branch and bound, in a form that its absolute tolerances cannot spoil.

A program passes through the modules in this order:

    translation  rewrites CasADi's instructions as sums (`polynomials`) of atoms (`algebra`)
    ranges       tightens the atoms' bounds by interval arithmetic (`intervals`), and `closing` does so by LPs
    program      runs these two steps, and rescales the variables to the box that they find
    slopes       differentiates the sums, for callers that add optimality conditions
    model        hands the result to SCIP, after `conditioning` has relaxed whatever SCIP cannot resolve
"""
