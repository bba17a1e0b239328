"""Fitting a signal model to samples. Knows nothing of files or scanners."""
