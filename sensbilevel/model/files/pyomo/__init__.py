"""Pyomo models in, and results back into them."""
