"""Text files of numbers: lists of entries, arrays and CP models."""
