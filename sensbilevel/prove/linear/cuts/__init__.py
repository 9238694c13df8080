"""Cuts that need no solve of the follower, and so can be found at every node.

family         what a family of cuts is
separator      the list of the families, and their rounds at a node
packing        recognises a follower that packs items, which the leader's switches take away
interdiction   cuts from a greedy reply of such a follower
dominance      rows that order the switches of two items, if one is better in every respect
intersection   cuts from short steps that improve a reply in general integers
"""
