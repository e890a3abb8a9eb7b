"""The default search: a Metropolis loop over cycles."""
