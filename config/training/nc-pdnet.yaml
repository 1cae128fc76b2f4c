# nc-pdnet, small enough to train on a CPU. docs/recipes.md explains the keys.
version: 1
method: nc-pdnet
image: {kind: cnn, width: 32}
maps: {kind: unet, width: 4, levels: 2}
kappa: gain
iterations: 10
rounds: 4
steps: 560
batch: 1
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
