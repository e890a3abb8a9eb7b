"""One solve from start to end: presolve, search, watch, save and conclude."""
