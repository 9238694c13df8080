"""Searches for points that the starts have missed. Each bounds its work by a count, never by the clock."""
