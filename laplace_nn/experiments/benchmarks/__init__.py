"""Public benchmarks, on which the mixer and its peers take turns in one backbone."""
