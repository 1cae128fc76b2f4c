# r2d2 at the paper's size, for GPUs. The paper gives no numbers of steps; those here are our choice.
version: 1
method: r2d2
image: {kind: uwdsr, width: 32, levels: 4, blocks: 16, body_width: 32}
iterations: 10
steps: 200000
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
