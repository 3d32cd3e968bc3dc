"""Timings against the targets in docs/performance.md. Run `python -m benchmarks`."""
