# The networks for lone frames learn to weight their CG steps, and get an ending. docs/recipes.md explains the keys.
version: 1
method: ir2d2
seed: 1
start: ir2d2
validation_problems: 40
joint:
  guided: true
  ending: 8
  steps: 15000
  batch: 2
  matrices: [64, 96, 96, 96, 96, 96, 128, 128, 128, 128, 128, 128, 128, 160, 160, 160, 160, 160, 192, 192, 192, 256]
  learning_rate: 3.0e-4
