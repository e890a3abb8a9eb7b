"""Many related solves that share their designs: sweeps of parameters, and fronts of several objectives."""
