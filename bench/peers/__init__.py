"""Each module times one family of jobs beside its peers, and yields rows of one table."""
