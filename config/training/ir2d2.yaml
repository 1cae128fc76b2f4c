# The recipe that trains the networks for lone frames from nothing. docs/recipes.md explains the keys.
version: 1
method: ir2d2
seed: 0
iterations: 6
problems: 1200
validation_problems: 40
matrices: [96, 128, 128, 160, 160, 192, 192]
image_widths: [32, 64, 96]
image_blocks: [1, 1, 2]
map_widths: [16, 32]
map_blocks: [1, 1]
first_image_steps: 3500
image_steps: 3000
map_steps: 700
batch: 8
crop: 96
learning_rate: 3.0e-3
bfloat16: true
joint:
  steps: 2400
  batch: 2
  matrices: [64, 96, 96, 128, 128, 128, 128, 128, 160, 160, 160, 160, 160, 160, 192, 192, 192, 192, 192, 192, 192, 224, 256, 384]
  cg_steps: 2
  learning_rate: 8.0e-4
