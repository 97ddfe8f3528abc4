"""The loop of sweeps, and the solvers that run in it."""
