# nc-pdnet at the paper's size, for GPUs. The paper gives no numbers of steps; those here are our choice.
version: 1
method: nc-pdnet
image: {kind: cnn, width: 32}
maps: {kind: unet, width: 4, levels: 2}
kappa: gain
iterations: 10
rounds: 50
steps: 25000
batch: 4
optimiser: adam
learning_rate: 1.0e-4
decay: false
least_gain: 0.05
problems: auto  # one for each image
validation_problems: auto
simulation:
  matrix: 192
  spokes: [10, 80]
  coils: [8, 32]
  angle: 68.25
  loops: 0
  realistic_phase: 0
  virtual_coils: 32
