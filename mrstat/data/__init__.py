"""The types that travel from the raw data to the maps."""
