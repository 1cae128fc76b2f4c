# The shipped weights of ir2d2-paper. They start from those that the recipe r2d2 makes.
version: 1
method: ir2d2-paper
seed: 1
start: r2d2-short.safetensors
image: {kind: uwdsr, width: 8, levels: 3, blocks: 1, body_width: 16}
maps: {kind: unet, width: 16, levels: 2}
coarse_maps: true
kappa: gain
iterations: 14
first_steps: 200
steps: 500
map_steps: 600
batch: 2
crop: 96
augment: true
optimiser: muon
learning_rate: 1.0e-3
decay: true
bfloat16: true
problems: 240
validation_problems: 8
simulation:
  matrix: 192
  spokes: [10, 80]
  coils: [8, 32]
  loops: 0.5
  realistic_phase: 0.5
  virtual_coils: auto
