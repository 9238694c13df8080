"""The verdict on a follower that is a sum of independent blocks. Each block must be optimal in its own units.

gaps     what a rival gains in each block, and how much of that is negligible
replies  the best reply, from a proof for each convex block and a search of each other one
ties     the other optimal replies, as changes to single blocks
"""
