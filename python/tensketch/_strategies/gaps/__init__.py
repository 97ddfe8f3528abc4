"""Fits of observed entries, whose penalties are chosen by cross-validation."""
