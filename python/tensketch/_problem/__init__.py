"""What is to be fitted: the job, its terms and regularizers, and the state of a fit."""
