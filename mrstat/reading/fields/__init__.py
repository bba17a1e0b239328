"""Measured maps of B1 and B0."""
