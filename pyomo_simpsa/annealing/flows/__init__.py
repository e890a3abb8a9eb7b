"""The annealer for superstructures: it searches the flows, and computes everything else from them."""
