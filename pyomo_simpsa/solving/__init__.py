"""One solve from end to end: the pipeline, and what checks, follows and concludes it."""
