"""Tensor trains and tree networks, a file for each method. A train is the tree that is a path."""
