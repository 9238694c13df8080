"""Stages for problems with integer variables, other than the proof."""
