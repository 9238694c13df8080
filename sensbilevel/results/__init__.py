"""The answer of a solve, its files and its tables."""
