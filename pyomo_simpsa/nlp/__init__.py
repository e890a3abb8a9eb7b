"""The local solver: from a point to a feasible local optimum."""
