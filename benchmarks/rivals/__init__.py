"""The fastest spectral solvers that we can run. None shares code with the package."""
