"""From a point to a feasible local optimum."""
