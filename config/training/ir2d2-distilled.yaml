# A series for groups of three iterations, which learns from the shipped one of five. docs/recipes.md explains the keys.
version: 1
method: ir2d2
seed: 2
start: ir2d2
separate: true
validation_problems: 20
joint:
  steps: 0
group:
  iterations: 3
  distil: 0.5
  steps: 5500
  batch: 1
  learning_rate: 1.0e-3
  sizes: [[48, 8], [48, 12], [48, 16], [48, 16], [48, 20], [48, 30], [56, 12], [64, 5], [64, 8], [64, 8], [64, 10],
          [64, 16], [80, 6], [80, 8], [96, 3], [96, 4], [128, 3]]
