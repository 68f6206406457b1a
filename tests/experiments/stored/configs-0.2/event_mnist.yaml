seed: 0
output_dir: outputs/event_mnist
sweep_objective: null
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
training:
  epochs: 3
  steps_per_epoch: 1375
  batch_size: 40
  learning_rate: null
  weight_decay: 0.05
  clip: 1.0
  final_rate: 0.0
resume: false
checkpoint: null
test: true
experiment:
  name: event_mnist
  function: laplace_nn.experiments.benchmarks.event_mnist.event_mnist
data:
  root: null
  url: https://ossci-datasets.s3.amazonaws.com/mnist
  validation_size: 5000
  test_clocks:
  - 0.25
  - 4
passes:
  scale_invariant: 1
backbone:
  width: 64
  layers: 2
  hidden: 128
periods:
- 4
- 2048
- 16
model: mixer
models:
  mixer:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone:
      width: 64
      layers: 2
      hidden: 128
    periods:
    - 4
    - 2048
    - 16
    mixer:
      _target_: laplace_nn.LaplaceMixer
      _partial_: true
      dt: 8.0
      reach: 512
  lstm:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone:
      width: 64
      layers: 2
      hidden: 128
    periods:
    - 4
    - 2048
    - 16
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.LSTM
      _partial_: true
      hidden: 45
  attention:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone:
      width: 64
      layers: 2
      hidden: 128
    periods:
    - 4
    - 2048
    - 16
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Attention
      _partial_: true
      head_size: 24
  mamba2:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone:
      width: 64
      layers: 2
      hidden: 128
    periods:
    - 4
    - 2048
    - 16
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Mamba2
      _partial_: true
      state_size: 72
  scale_invariant:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone:
      width: 64
      layers: 2
      hidden: 128
    periods: null
    mixer:
      _target_: laplace_nn.experiments.benchmarks.scale_invariant.ScaleInvariant
      _partial_: true
      features: 8
      patterns: 48
      kernel_size: 9
      scales:
        tau_min: 0.0625
        tau_max: 16384.0
        n_taus: 37
        order: 4
  logistic:
    _target_: laplace_nn.experiments.benchmarks.classifiers.SummaryClassifier
    learning_rate: 0.006
  mlp:
    _target_: laplace_nn.experiments.benchmarks.classifiers.SummaryClassifier
    learning_rate: 0.006
    hidden: 104
