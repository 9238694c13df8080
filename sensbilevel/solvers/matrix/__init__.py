"""Engines that take a `QuadraticProgram`, beyond the plain runs of HiGHS in `solvers/highs.py`."""
