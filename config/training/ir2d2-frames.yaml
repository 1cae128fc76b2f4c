# The recipe of the shipped networks for movies and echo trains. docs/recipes.md explains the keys.
version: 1
method: ir2d2
seed: 0
start: ir2d2
validation_problems: 20
joint:
  steps: 0
group:
  iterations: 5
  steps: 10419
  batch: 1
  learning_rate: 1.0e-3
  sizes: [[48, 8], [48, 12], [48, 16], [48, 16], [48, 20], [48, 30], [56, 12], [64, 5], [64, 8], [64, 8], [64, 10],
          [64, 16], [80, 6], [80, 8], [96, 2], [96, 4], [128, 3]]
causal:
  widths: [24, 40, 64]
  blocks: [1, 1, 1]
  steps: 7601
  batch: 1
  learning_rate: 1.2e-3
  sizes: [[48, 12], [48, 20], [48, 30], [64, 8], [64, 10], [64, 12], [64, 16], [80, 8], [96, 7]]
