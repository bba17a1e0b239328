"""The exact model: simulated echoes and direct sums."""
