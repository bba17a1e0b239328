"""Sequences to play on a scanner."""
