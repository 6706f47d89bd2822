"""Benchmarks of gdsjax. Each module is one command: `python -m benchmarks.NAME`."""
