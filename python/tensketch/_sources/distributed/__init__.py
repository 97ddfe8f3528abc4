"""Sources whose data lies on several MPI ranks."""
