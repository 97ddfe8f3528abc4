"""Hashes, leverage samples and row-wise Kronecker products."""
