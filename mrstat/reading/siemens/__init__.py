"""Siemens' own raw-data files."""
