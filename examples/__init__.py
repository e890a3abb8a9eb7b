"""Models to read and run: `python -m examples.batch_plant`. The tests and benchmarks use them too."""
