"""A program that is a sum of independent blocks, solved at a cost in proportion to their number.

prototype  the formulation that the blocks of one prototype share, which can be sent to a worker
descents   local solves of many instances of such a formulation
partition  the blocks of a program, in groups with one prototype each
programs   those blocks in the program's units, each with a unit of its own for its objective
newton     sparse Newton steps for all blocks of a convex program
whole      the program that uses all this for its local solves
"""
