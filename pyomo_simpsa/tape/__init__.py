"""The expression graph, its flat arrays, and kernels for values, derivatives and intervals."""
