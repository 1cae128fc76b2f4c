# The best image, for replay and for GPUs. It takes six to seven times as long as the defaults.
version: 1
iterations: 10
mirror_average: true
virtual_coils: 12
