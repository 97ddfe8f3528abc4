"""The random maps."""
