"""The fast model on the Cartesian grid."""
