"""Figures, films and the live window."""
