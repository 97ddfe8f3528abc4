"""CP decomposition, a file for each method."""
