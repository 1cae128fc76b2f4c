# dds at the paper's size, for GPUs. The paper gives no batch or layout; those here are our choice.
version: 1
method: dds
image: {kind: diffusion, width: 128, levels: 4, blocks: 2}
damping: 100
rounds: 10
steps: 100000
batch: 4
optimiser: adamw
learning_rate: 1.0e-4
decay: false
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
