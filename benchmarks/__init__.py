"""Validation, speed and conservation studies. Run each as `python -m benchmarks.NAME`."""
