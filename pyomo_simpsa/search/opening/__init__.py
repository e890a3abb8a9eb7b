"""The steps that run once, before the loop shares its work among the moves."""
