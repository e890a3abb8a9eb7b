"""Restate a problem, with the same variables and points, so that its relaxation is tighter."""
