"""A chain of followers as a kind: its replies, their derivatives, and their ties."""
