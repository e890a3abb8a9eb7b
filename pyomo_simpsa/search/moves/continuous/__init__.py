"""Moves that keep the design."""
