"""Reading and writing tensors and models."""
