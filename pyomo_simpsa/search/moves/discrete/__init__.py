"""Moves that choose a new design by themselves."""
