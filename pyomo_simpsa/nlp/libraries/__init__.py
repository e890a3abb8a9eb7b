"""Local solves by Uno and by SciPy."""
