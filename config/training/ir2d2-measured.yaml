# The networks for lone frames, taught the flaws of measured scans. docs/recipes.md explains the keys.
version: 1
method: ir2d2
seed: 5
start: ir2d2
separate: true
validation_problems: 20
joint:
  guided: true
  ending: 8
  ending_batch: 1
  flawed: 0.5
  kept: 0.8
  steps: 850
  batch: 4
  matrices: [96, 96, 96, 96, 96, 96, 96, 128, 128, 128, 128, 128, 160, 160, 192, 224]
  learning_rate: 1.6e-4
