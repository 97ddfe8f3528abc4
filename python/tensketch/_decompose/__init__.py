"""The one driver, and the public functions that call it."""
