# uwdsr, small enough to train on a CPU. docs/recipes.md explains the keys.
version: 1
method: uwdsr
image: {kind: uwdsr, width: 8, levels: 3, blocks: 1, body_width: 16}
kappa: gain
rounds: 4
steps: 3700
batch: 2
crop: 96
augment: true
optimiser: muon
learning_rate: 2.0e-3
decay: true
bfloat16: true
problems: 400
validation_problems: 12
simulation:
  matrix: 192
  spokes: [10, 80]
  coils: [8, 32]
  loops: 0.5
  realistic_phase: 0.5
  virtual_coils: auto
