"""Side-by-side timings: run `python -m benchmarks` from the project's root."""
