"""The kernels that play a sequence on the spins."""
