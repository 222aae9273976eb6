"""Measurements for docs/benchmarks.md. From the project's root: python -m benchmarks.NAME."""
