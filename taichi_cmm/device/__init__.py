"""Taichi's runtime, back ends, memory and MPI."""
