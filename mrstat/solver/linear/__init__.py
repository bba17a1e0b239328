"""The linear problem of one step, on vectors that are laid out in a `Frame`."""
