"""The LP format of CPLEX, which most solvers and modelling languages write."""
