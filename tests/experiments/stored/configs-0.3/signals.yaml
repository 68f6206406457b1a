seed: 0
output_dir: out
sweep_objective: null
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
training:
  epochs: 4
  steps_per_epoch: 248
  batch_size: 32
  learning_rate: null
  weight_decay: 0.05
  clip: 1.0
  final_rate: 0.0
  keep: last
resume: false
checkpoint: null
test: true
experiment:
  name: signals
  function: laplace_nn.experiments.signals.experiment.signals
data:
  root: data
  stride: 2
  backwards: false
  test_rates:
  - 2
  - 0.5
  - 0.25
  test_dropped:
  - 0.5
  - 0.7
  test_paces:
  - 0.25
  - 0.5
  - 0.7
  - 1.4
  - 2
  - 4
backbone:
  width: 32
  layers: 2
  hidden: 64
model: signal
models:
  signal:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 2
      hidden: 64
    mixer:
      _target_: laplace_nn.SignalMixer
      _partial_: true
  no_timeline:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 2
      hidden: 64
    mixer:
      _target_: laplace_nn.experiments.signals.networks.without_timeline
      _partial_: true
  scale_invariant:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 2
      hidden: 64
    mixer:
      _target_: laplace_nn.experiments.benchmarks.scale_invariant.ScaleInvariant
      _partial_: true
      features: 8
      patterns: 48
      kernel_size: 8
      scales:
        tau_min: 0.5
        tau_max: 512.0
        n_taus: 21
        order: 2
  mixer:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 2
      hidden: 64
    mixer:
      _target_: laplace_nn.LaplaceMixer
      _partial_: true
      heads: 1
      reach: 512
  gru:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 2
      hidden: 64
    gap_feature: true
    mixer:
      _target_: laplace_nn.experiments.signals.peers.GRU
      _partial_: true
      hidden: 22
  gru_resampled:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 2
      hidden: 64
    resampled: true
    mixer:
      _target_: laplace_nn.experiments.signals.peers.GRU
      _partial_: true
      hidden: 22
  gru_augmented:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 2
      hidden: 64
    gap_feature: true
    augmented: true
    mixer:
      _target_: laplace_nn.experiments.signals.peers.GRU
      _partial_: true
      hidden: 22
  mamba2:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 2
      hidden: 64
    gap_feature: true
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Mamba2
      _partial_: true
      state_size: 16
  s5:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 2
      hidden: 64
    mixer:
      _target_: laplace_nn.experiments.signals.peers.S5
      _partial_: true
      state_size: 18
  cfc:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 2
      hidden: 64
    mixer:
      _target_: laplace_nn.experiments.signals.peers.CfC
      _partial_: true
      hidden: 24
  cde:
    _target_: laplace_nn.experiments.signals.peers.NeuralCDE
    learning_rate: 0.01
    hidden: 32
    inner: 72
