# @package _global_

# An archive's test set is kept, and 15% of the rest validate. Several problems in one place are
# refused, except the variants _eq, _nmv and DimensionN. An .npz has values [steps,channels] of all
# signals end to end, their lengths and their labels, and is split 70 / 15 / 15. NaN at a signal's
# ends is padding, as are rows of zeros in an .npz; missing values within it are interpolated.
#
# test in results.json has accuracy, and keys such as rate_0.5x, dropped_0.7 and pace_4x.

defaults:
  - /training: default
  - _self_

experiment:
  name: signals
  function: laplace_nn.experiments.signals.experiment.signals

data:
  # A problem of the UEA or UCR archive: its zip file, its folder, or its _TRAIN.ts. Or an .npz.
  root: ???
  # Training takes one sample in this many.
  stride: 2
  # Add each signal played backwards, as a class of its own. Then only the order tells them apart.
  backwards: false
  # As multiples of training's. dt tells the rate and the gaps of dropped samples, but no pace.
  test_rates: [2, 0.5, 0.25]
  test_dropped: [0.5, 0.7]
  test_paces: [0.25, 0.5, 0.7, 1.4, 2, 4]
# 62 steps are one pass over the 2,000 training strokes of Character Trajectories.
training:
  epochs: 4
  steps_per_epoch: 248
  weight_decay: 0.05
  final_rate: 0.0
  keep: last

backbone: {width: 32, layers: 2, hidden: 64}
model: signal
models:
  signal:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.03
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.SignalMixer
      _partial_: true
  no_timeline:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.experiments.signals.networks.without_timeline
      _partial_: true
  scale_invariant:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.03
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.scale_invariant.ScaleInvariant
      _partial_: true
      features: 8
      patterns: 48
      kernel_size: 8
      scales: {tau_min: 0.5, tau_max: 512.0, n_taus: 21, order: 2}
  mixer:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.LaplaceMixer
      _partial_: true
      heads: 1
      reach: 512
  gru:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone: ${backbone}
    gap_feature: true
    mixer:
      _target_: laplace_nn.experiments.signals.peers.GRU
      _partial_: true
      hidden: 22
  gru_resampled:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.03
    backbone: ${backbone}
    resampled: true
    mixer:
      _target_: laplace_nn.experiments.signals.peers.GRU
      _partial_: true
      hidden: 22
  gru_augmented:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone: ${backbone}
    gap_feature: true
    augmented: true
    mixer:
      _target_: laplace_nn.experiments.signals.peers.GRU
      _partial_: true
      hidden: 22
  mamba2:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.03
    backbone: ${backbone}
    gap_feature: true
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Mamba2
      _partial_: true
      state_size: 16
  s5:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.01
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.experiments.signals.peers.S5
      _partial_: true
      state_size: 18
  cfc:
    _target_: laplace_nn.experiments.signals.networks.SignalClassifier
    learning_rate: 0.03
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.experiments.signals.peers.CfC
      _partial_: true
      hidden: 24
  cde:
    _target_: laplace_nn.experiments.signals.peers.NeuralCDE
    learning_rate: 0.01
    hidden: 32
    inner: 72
