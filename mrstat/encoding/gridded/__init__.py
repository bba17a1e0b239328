"""The fast model off the Cartesian grid."""
