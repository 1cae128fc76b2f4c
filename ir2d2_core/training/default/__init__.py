"""Training the default method: iteration by iteration, and then jointly."""
