seed: 0
output_dir: outputs/run
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
experiment:
  name: reservoir
  function: laplace_nn.experiments.reservoir.experiment.reservoir
data:
  root: null
  objects: 20
  views: 64
  size: 128
perceptron:
  hidden: 128
  features: 40
  epochs: 20
  batch_size: 128
  learning_rate: 0.003
by_view: true
memory:
  n_neurons: 1600
  connectivity: 0.1
  gain: 1.5
  distribution: uniform
  feedback_scale: 1.0
  decimals: 0
  ridge: 1.0e-10
  dt: 0.1
  substeps: 50
  pulse_frames: 20
solver: block
modest_noise: 0.01
noise:
- 0.03
- 0.1
variants:
  paper:
    by_view: false
    memory:
      decimals: 3
      ridge: 1.0
    noise:
    - 0
  paper_low_ridge:
    by_view: false
    memory:
      decimals: 3
    noise:
    - 0
    - 0.0001
  no_feedback:
    by_view: true
    memory:
      feedback_scale: 0
    noise:
    - 0
  no_feedback_chaotic:
    by_view: true
    memory:
      feedback_scale: 0
      distribution: normal
    noise:
    - 0
    - 0.0001
capacity:
- 1.3
- 2.0
paths:
  paper:
    decimals: 3
  critical:
    distribution: normal
    feedback_scale: 0.11
