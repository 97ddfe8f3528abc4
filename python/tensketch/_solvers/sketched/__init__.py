"""The objectives of the papers' sketched methods."""
