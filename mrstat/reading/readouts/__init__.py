"""Acquisitions into readouts, and those into slices."""
