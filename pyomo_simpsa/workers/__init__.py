"""Other processes: for chains, for calls of black boxes, and for SCIP."""
