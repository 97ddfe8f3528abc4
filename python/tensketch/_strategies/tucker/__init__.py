"""The methods of Tucker."""
