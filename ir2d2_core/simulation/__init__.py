"""Simulated scans: images, phase, coils, trajectories and noise."""
