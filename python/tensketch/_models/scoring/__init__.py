"""Holding a model against later data."""
