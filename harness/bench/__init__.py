"""Benchmarks of speed. Each compares timings made in one run, on one machine."""
