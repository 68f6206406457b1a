# @package _global_

# The simple baselines read the picture that the events describe. The retimed models scale each
# digit's gaps to one total, which works for any layer, but only once a sequence has ended. test in
# results.json has accuracy, half_dropped, and keys such as clock_4x.

defaults:
  - /training: default
  - _self_

experiment:
  name: event_mnist
  function: laplace_nn.experiments.benchmarks.event_mnist.event_mnist

data:
  # A folder of MNIST's four files, or torchvision's root. null downloads them from url, once.
  root: null
  url: https://ossci-datasets.s3.amazonaws.com/mnist
  validation_size: 5000
  # The test also multiplies every gap by these.
  test_clocks: [0.25, 4]
# 1,375 steps are one pass over the 55,000 training digits.
training:
  epochs: ${oc.select:passes.${model},3}
  steps_per_epoch: 1375
  batch_size: 40
  weight_decay: 0.05
  final_rate: 0.0
passes: {scale_invariant: 1, mixer_retimed: 1, lstm_retimed: 1}

backbone: {width: 64, layers: 2, hidden: 128}
# Of the features that tell the time, in pixels: the shortest, the longest, and how many.
periods: [4, 2048, 16]
# What the retimed models make of every digit's length, in pixels.
duration: 500
model: mixer
models:
  mixer:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone: ${backbone}
    periods: null
    mixer:
      _target_: laplace_nn.LaplaceMixer
      _partial_: true
      dt: 8.0
      reach: 512
      events: true
  lstm:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone: ${backbone}
    periods: ${periods}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.LSTM
      _partial_: true
      hidden: 45
  attention:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone: ${backbone}
    periods: ${periods}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Attention
      _partial_: true
      head_size: 24
  mamba2:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone: ${backbone}
    periods: ${periods}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Mamba2
      _partial_: true
      state_size: 72
  mixer_retimed:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone: ${backbone}
    periods: ${periods}
    duration: ${duration}
    mixer:
      _target_: laplace_nn.LaplaceMixer
      _partial_: true
      dt: 8.0
      reach: 512
  lstm_retimed:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone: ${backbone}
    periods: ${periods}
    duration: ${duration}
    mixer: ${models.lstm.mixer}
  scale_invariant:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone: ${backbone}
    periods: null
    mixer:
      _target_: laplace_nn.experiments.benchmarks.scale_invariant.ScaleInvariant
      _partial_: true
      features: 8
      patterns: 48
      kernel_size: 9
      # Two octaves beyond the shortest gap and the longest digit, at every clock that is tested.
      scales: {tau_min: 0.0625, tau_max: 16384.0, n_taus: 37, order: 4}
  logistic:
    _target_: laplace_nn.experiments.benchmarks.classifiers.SummaryClassifier
    learning_rate: 0.006
  mlp:
    _target_: laplace_nn.experiments.benchmarks.classifiers.SummaryClassifier
    learning_rate: 0.006
    hidden: 104
