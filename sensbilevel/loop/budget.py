"""How much work an optional stage may take: about as much as the method did, and never less than a floor.

Work is counted in the units of `follower/costs.py`, and never timed.
"""

from sensbilevel.follower.costs import LEAST_WORK
from sensbilevel.loop.pool import Pool

RESCUE = 20  # A stage is not optional while there is no verified point, and may then take so many times as much.


def budget(pool: Pool, evaluations: int = 0) -> float:
    """Return the work that one stage may take. `evaluations` are those of a start that is not yet finished."""
    floor = LEAST_WORK * pool.settings.multistart
    evaluations += sum(start.evaluations for start in pool.starts)
    return max(floor, evaluations * pool.space.costs.reply)


def joint_solves(pool: Pool, evaluations: int = 0, is_a_rescue: bool = False) -> float:
    """Return how many programs in x, y and the multipliers a stage may solve. It is 0 if their set-up is too much."""
    factor = RESCUE if is_a_rescue else 1
    return pool.space.costs.joint_solves_within(factor * budget(pool, evaluations))
