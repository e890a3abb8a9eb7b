"""Several chains, here or elsewhere."""
