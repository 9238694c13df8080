"""What is known about a problem before it is solved."""
