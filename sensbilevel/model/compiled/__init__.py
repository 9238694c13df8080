"""A model as CasADi functions, and what its problems share when they differ only in the values of parameters."""
