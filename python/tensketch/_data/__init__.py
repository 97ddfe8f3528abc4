"""The tensors that users build: sparse ones, streams, and those of tables."""
