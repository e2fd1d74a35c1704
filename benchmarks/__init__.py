"""Accuracy, speed and memory. Run one with ``python -m benchmarks.NAME``, or all with ``make bench``."""
