"""The simulated scans that several parts share."""
