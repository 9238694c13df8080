"""The symbols that a `Model` hands out, which know their labels and take NumPy's, SciPy's and pandas' objects."""
