# The series for volumes, from that for lone frames. docs/recipes.md explains the keys.
version: 1
method: ir2d2
seed: 3
start: ir2d2
separate: true
validation_problems: 20
joint:
  steps: 0
volume:
  anew: true
  iterations: 6
  steps: 2000
  learning_rate: 6.0e-4
  sizes: [[32, 32, 32], [32, 32, 32], [32, 32, 32], [32, 32, 32], [32, 32, 32], [32, 32, 32], [24, 32, 48],
          [24, 32, 48], [40, 40, 40], [32, 40, 48]]
