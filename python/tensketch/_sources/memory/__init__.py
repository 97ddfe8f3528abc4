"""Sources whose data is in this process's memory."""
