"""Raw data, sequences and field maps. Other units than seconds, metres and radians end here."""
