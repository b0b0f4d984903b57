"""Whole searches: loops, restarts, devices, progress and checkpoints."""
