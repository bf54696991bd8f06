"""Writes files safely, in the formats that other programs open."""
