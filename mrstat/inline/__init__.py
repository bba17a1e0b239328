"""Reconstruction while the scan is running: the MRD server and its client."""
