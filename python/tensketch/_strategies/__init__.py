"""What each method does, and the tables by which "auto" chooses a start and a solver."""
