"""The stages that a plan can hold. Each reads the pool, and yields its findings to the loop."""
