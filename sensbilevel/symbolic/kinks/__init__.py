"""The kinks of abs, max and min: finding them in a graph, and stating them by variables and rows instead."""
