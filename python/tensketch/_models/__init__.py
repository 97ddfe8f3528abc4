"""The models that the decompositions return."""
