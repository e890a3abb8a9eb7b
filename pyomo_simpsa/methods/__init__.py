"""The search methods, and the steps that they share."""
