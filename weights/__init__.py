"""The trained weights, installed as `ir2d2_weights`."""
