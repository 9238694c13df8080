"""The semismooth Newton methods `newton` (in `value_function`) and `qvi-newton` (in `qvi`).

Both solve the optimality conditions Phi = 0 of a penalised value-function reformulation:

    system       Phi and its generalised Jacobian W
    semismooth   the Newton iteration for one value of the penalty lambda, with `linear` for W d = -Phi
    sweep        the runs for a list of lambdas
    report       what a run reports, with `regularity` for the CD-regularity of a root
    primal_dual  the restatement of a problem whose leader uses shadow prices
"""
