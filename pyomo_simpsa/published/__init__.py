"""The papers' methods, a file each, and the chain that runs them."""
