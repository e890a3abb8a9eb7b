"""Sizes, scaling, bounds and the elimination of equalities."""
