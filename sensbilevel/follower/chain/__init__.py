"""A chain of followers: passes along its links, each step as a problem of its own, and y(x) for the methods."""
