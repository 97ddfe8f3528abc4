"""The names of modes and slices: how they are held, ordered, matched and chosen."""
