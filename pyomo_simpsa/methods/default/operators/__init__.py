"""The operators that give the default search its starts."""
