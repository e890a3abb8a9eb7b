"""SCIP as the prover, in a worker process."""
