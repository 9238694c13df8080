"""Products with large constant matrices, which BLAS computes faster than CasADi, and which hide a sparse Hessian."""
