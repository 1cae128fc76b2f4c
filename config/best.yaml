# The best image, for replay and for GPUs. It takes up to five times as long as the defaults.
version: 1
iterations: 13
mirror_average: true
