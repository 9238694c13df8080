"""Sequential quadratic programming for small programs, where the overhead of calls bounds the speed.

point      the program's values and dense derivatives at one point
convexify  a positive definite stand-in for its Hessian
steps      the QPs that give steps
descent    the iteration: trust region, line search and stopping tests
instances  many programs with one formulation, as arrays
lockstep   the iteration for all of those at once
"""
