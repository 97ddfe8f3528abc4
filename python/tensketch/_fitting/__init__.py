"""Objectives, row solvers and the loop of sweeps."""
