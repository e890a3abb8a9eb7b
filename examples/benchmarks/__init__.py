"""The scripts behind every figure in the manual: `python -m examples.benchmarks.paper_preset`."""
