"""SIMPSA and M-SIMPSA as published, and nothing else."""
