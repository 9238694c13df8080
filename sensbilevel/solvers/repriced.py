"""`DENSE_COLUMNS`, for callers that do not yet take it from `solvers/matrix/warm.py`."""

from sensbilevel.solvers.matrix.warm import DENSE_COLUMNS as DENSE_COLUMNS
