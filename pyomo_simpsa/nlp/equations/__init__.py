"""Solve the equalities of a flowsheet, block by block."""
