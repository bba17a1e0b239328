"""Several echoes after each pulse: water and fat, T2* and B0."""
