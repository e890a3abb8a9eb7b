"""Why a model has no feasible point, and what would repair it."""
