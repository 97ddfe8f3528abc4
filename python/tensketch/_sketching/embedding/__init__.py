"""Gaussian embeddings of tensor networks: their planners, and their execution."""
