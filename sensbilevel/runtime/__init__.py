"""The clock, Ctrl-C, threads, worker pools, progress and output files."""
