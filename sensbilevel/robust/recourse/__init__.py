"""The worst case of a robust constraint with recourse: the maximum over the cases of a minimum over the recourse."""

from sensbilevel.robust.recourse.adversary import RecourseAdversary

__all__ = ["RecourseAdversary"]
