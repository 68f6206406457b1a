seed: 0
output_dir: outputs/run
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
experiment:
  name: attractor
  function: laplace_nn.experiments.attractor.experiment.attractor
near: 25.0
far: 175.0
runs: 100
network:
  dt: 0.1
  noise: 0.001
  n_units: 100
  ratio: 1.2840254166877414
  amplitude: 2.0
  edge_softness: 0.5
  bump_softness: 20.0
  max_speed: 1.0
  clamp: 100.0
  n_clamped: 5
  bump_recurrence: 0.0
symmetric_width: null
recurrent_share: 0.25
