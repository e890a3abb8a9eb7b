"""Compiled walks that change one or a few variables at a time."""
