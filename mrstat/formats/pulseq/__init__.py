"""Pulseq sequence files, read and written with PyPulseq."""
