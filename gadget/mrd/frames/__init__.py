"""From a stream of readouts to the problems that the core solves."""
