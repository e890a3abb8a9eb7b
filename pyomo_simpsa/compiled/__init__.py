"""Compile kernels with Numba, and keep them on disk. Nothing else reaches into Numba."""
