"""Functions that the model calls, and that the solver cannot look into."""
