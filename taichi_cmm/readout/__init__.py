"""Reads a state: fields at any points, measures of them, and where the fluid goes."""
