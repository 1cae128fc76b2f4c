"""The measurement model: trajectories, density weights and Fourier operators."""
