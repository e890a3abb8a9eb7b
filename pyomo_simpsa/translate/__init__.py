"""From a Pyomo model to a `Problem`, and the check of a point on the original model."""
