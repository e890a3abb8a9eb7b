"""The default search: its loop, its moves and its stopping rule."""
