# For movies. Each frame starts from the image and maps of the one before, and so needs few iterations.
version: 1
warm_start: true
virtual_coils: 8
