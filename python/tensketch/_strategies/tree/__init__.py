"""The methods of trains and trees."""
