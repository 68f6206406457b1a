seed: 0
output_dir: out
sweep_objective: null
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
training:
  epochs: 12
  steps_per_epoch: 75
  batch_size: 32
  learning_rate: null
  weight_decay: 0.01
  clip: 1.0
resume: false
checkpoint: null
test: true
experiment:
  name: spoken_digits
  function: laplace_nn.experiments.spoken_digits.experiment.spoken_digits
data:
  root: null
  url: https://github.com/Jakobovski/free-spoken-digit-dataset/archive/refs/tags/v1.0.10.zip
  speeds:
  - 0.25
  - 0.4
  - 0.63
  - 1
  - 1.6
  - 2.5
  - 4
  test_rates:
  - 2
  - 0.5
  - 0.25
model: scale_invariant
models:
  scale_invariant:
    _target_: laplace_nn.experiments.spoken_digits.networks.ScaleInvariant
    learning_rate: 0.01
    features: 24
    widths:
    - 32
    - 48
    kernel_size: 5
    scales:
      tau_min: 2.0
      tau_max: 64.0
      n_taus: 11
      order: 4
    test_taus:
    - 1.0
    - 256.0
  signal:
    _target_: laplace_nn.experiments.spoken_digits.networks.Signal
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 2
      hidden: 32
  no_timeline:
    _target_: laplace_nn.experiments.spoken_digits.networks.Signal
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 2
      hidden: 32
    timeline: false
  tcn:
    _target_: laplace_nn.experiments.spoken_digits.networks.TCN
    learning_rate: 0.01
    width: 28
    layers: 5
    kernel_size: 3
  lstm:
    _target_: laplace_nn.experiments.spoken_digits.networks.LSTM
    learning_rate: 0.01
    features: 24
    width: 44
