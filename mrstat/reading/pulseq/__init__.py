"""Pulseq files, as the plan of a scan."""
