"""From voxels to samples: the exact and the fast signal model."""
