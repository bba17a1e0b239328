"""Arrays, the vector type, threads and ranks."""
