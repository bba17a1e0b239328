"""What one voxel does under a sequence. Seconds, radians and hertz throughout."""
