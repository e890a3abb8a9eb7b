"""Moves that take their starts from a MILP."""
