"""Solve a problem with robust constraints over a growing list of cases.

That is the exchange method of Blankenship and Falk (1976) and, with recourse, the column-and-constraint generation of
Zeng and Zhao (2013). The *master* imposes the kept cases, so it is a relaxation. In each round the cases that fail at
its solution are added, until none does.
"""
