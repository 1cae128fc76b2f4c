# The best image, for replay and for GPUs. It takes four to five times as long as the defaults.
version: 1
mirror_average: true
virtual_coils: 12
