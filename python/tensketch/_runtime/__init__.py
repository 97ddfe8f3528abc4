"""Threads, seeds, progress, processes and checkpoints."""
