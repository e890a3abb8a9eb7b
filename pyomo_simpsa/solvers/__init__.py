"""Adapters to other people's solvers: Uno, SLSQP and HiGHS."""
