"""`Branching`, for callers that do not yet take it from `prove/linear/branching.py`."""

from sensbilevel.prove.linear.branching import Branching as Branching
