"""A compiled interior-point method, for the many quick local solves of a search."""
