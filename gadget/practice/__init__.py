"""Simulated files for the tutorials."""
