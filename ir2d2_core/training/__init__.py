"""Simulation and the sequential trainer."""
