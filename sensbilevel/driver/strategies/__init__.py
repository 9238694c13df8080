"""How one solve goes, by the kind of problem: continuous, with integers, or pessimistic."""
