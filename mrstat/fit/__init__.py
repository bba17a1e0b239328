"""One slice from its estimate to its maps, on one rank or many."""
