"""The sensitivity-based augmented Lagrangian method."""
