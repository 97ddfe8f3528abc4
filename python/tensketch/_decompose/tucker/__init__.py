"""Tucker decomposition: one file for each method."""
