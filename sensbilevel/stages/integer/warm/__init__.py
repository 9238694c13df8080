"""Search and enumeration over the leader's integers, where warm LPs or QPs value each assignment."""
