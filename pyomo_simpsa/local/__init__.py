"""Adapters to local solvers: SQP refinement and MILP proposals."""
