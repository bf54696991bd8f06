"""Formulas, arrays and files as users give them, and their checks."""
