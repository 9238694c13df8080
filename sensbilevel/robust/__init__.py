"""The judge of a `for_all`: it looks for the worst case at a given design, and proves that none is worse.

`model/for_all` defines the design, the case, the set, the recourse and the requirements. Further words are:

wall       a row or a bound of the set, written as an inequality
size       what a requirement's violation is measured against; see `Requirements`
excess     a violation over its size, which is negative where there is room
adversary  the search for worst cases, which remembers nothing
opponent   an adversary together with the cases that one solve has kept
master     the problem in which only the kept cases are imposed

The modules are:

cases         what an adversary returns and offers
requirements  the verdict on one case with one recourse
sets/         the set at one design
rows/         the adversary without recourse
recourse/     the adversary with recourse
opponent      a case in the form that a master imposes, with its `motion` and its `exits`
scrutiny      the verdict on a point, which `wording` puts in the user's names
"""
