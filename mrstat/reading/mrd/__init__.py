"""ISMRMRD files and the MRD wire."""
