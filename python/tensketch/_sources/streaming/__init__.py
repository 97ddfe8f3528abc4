"""Sources that read their data a block at a time."""
