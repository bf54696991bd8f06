"""Decides the steps and the grids from estimated errors, and says when a run cannot be trusted."""
