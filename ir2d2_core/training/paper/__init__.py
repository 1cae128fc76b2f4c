"""Training the methods of the paper."""
