"""The readers of MPS and AUX files, and the problem that a pair of them states."""
