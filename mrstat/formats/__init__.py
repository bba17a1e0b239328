"""Files and wire formats. Their units are converted here and nowhere else."""
