"""Simulated scans with known maps."""
