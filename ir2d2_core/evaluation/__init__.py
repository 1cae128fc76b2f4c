"""Image quality measures and the protocol that applies them."""
