"""Draws arrays with Matplotlib."""
