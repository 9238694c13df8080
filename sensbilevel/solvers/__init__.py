"""The engines that solve one parametric program, and the rule that chooses among them."""
