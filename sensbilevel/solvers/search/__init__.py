"""Global search over a nonconvex program, for the judge and for the methods."""
