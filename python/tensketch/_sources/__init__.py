"""The products and sketches that methods need of the data, and the sources that compute them."""
