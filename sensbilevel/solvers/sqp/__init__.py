"""The engine for small programs: dense SQP."""
