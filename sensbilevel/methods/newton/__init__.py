"""The semismooth Newton methods."""
