# For movies. Each frame starts from the image and maps of an earlier one, and so needs one iteration.
version: 1
warm_start: true
virtual_coils: 6
