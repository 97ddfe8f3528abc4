"""Sketches that take updates, merge and save."""
