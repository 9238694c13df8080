"""The exact engine for a linear follower with constant costs: one branch and bound, with value-function cuts."""

# For callers that do not yet import from `problem`.
from sensbilevel.prove.linear.problem import BOX as BOX
from sensbilevel.prove.linear.problem import LinearBilevel as LinearBilevel
from sensbilevel.prove.linear.problem import as_linear as as_linear
