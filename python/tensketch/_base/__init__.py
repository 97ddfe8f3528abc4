"""Types, checks, labels, foreign arrays, safe files and memory."""
