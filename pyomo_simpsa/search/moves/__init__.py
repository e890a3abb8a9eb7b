"""The moves of the default search, a file each."""
