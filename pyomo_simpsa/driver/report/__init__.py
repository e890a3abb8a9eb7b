"""Logs, plots and comparisons, made from results."""
