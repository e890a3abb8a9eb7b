"""Linear programs, with or without integers, and what solves them."""
