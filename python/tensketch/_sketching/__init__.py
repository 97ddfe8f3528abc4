"""Random maps, the sketches that accumulate a stream, and embeddings of tensor networks."""
