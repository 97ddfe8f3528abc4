"""Dense arrays on a GPU, or on any other device that the array API standard reaches."""
