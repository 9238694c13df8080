"""Constraints that must hold in every case: what `Model.for_all` collects, and its compiled form.

A robust constraint says: for every *case* u in the *set*, some *recourse* z meets every *requirement*. The set and the
requirements may depend on the *design*, which is those entries of x and y that they use.
"""
