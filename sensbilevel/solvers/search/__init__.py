"""Heuristic global search over a nonconvex program. It finds minima, and proves nothing.

samples      descents from the best of many samples, which is all that a quick search does
together     the descents of many searches with one formulation, in lockstep
subdivision  starts from interval bounds, for wells that no sample hits
hopping      starts around the best minimum so far
zoom         the whole search again, in small boxes around the lowest minima
searcher     all of these in order, for the programs of one formulation
blockwise    that search, for each independent block of the program
"""
