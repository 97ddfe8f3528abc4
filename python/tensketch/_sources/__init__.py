"""The questions that methods ask of the data, and who answers them."""
