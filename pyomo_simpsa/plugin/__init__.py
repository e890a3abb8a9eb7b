"""Pyomo's two solver interfaces: options in, results out."""
