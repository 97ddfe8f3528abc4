"""One module for each suite. Each has `run(settings)`, which prints its tables."""
