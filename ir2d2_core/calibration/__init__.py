"""What is estimated from the data before the image: noise, coils, delays, extent and maps."""
