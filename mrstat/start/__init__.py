"""From the k-space of a slice to the estimate that its fit starts from."""
