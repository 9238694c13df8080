"""The judge of a `for_all`: it looks for the worst case at a given design, and proves that none is worse."""
