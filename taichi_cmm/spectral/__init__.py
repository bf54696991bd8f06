"""Transforms, filters and Biot-Savart, on the host. No Taichi."""
