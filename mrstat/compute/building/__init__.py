"""All that imports Numba. A run that finds its kernels on disk never loads this."""
