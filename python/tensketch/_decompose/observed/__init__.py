"""Fitting data with gaps."""
