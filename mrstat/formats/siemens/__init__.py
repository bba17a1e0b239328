"""Siemens raw data (.dat, "twix"), read as ISMRMRD."""
