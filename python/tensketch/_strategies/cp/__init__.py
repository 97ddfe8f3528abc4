"""The methods of CP."""
