# @package _global_

# Takes 0 to 4 are the official test set, 5 to 9 validate, and the rest train, all with the same six
# speakers. Models read 24 log-mel bands every 10 ms.
#
# test in results.json has keys such as frames/0.25x (the spectrogram's frames at another spacing),
# sound/4x (FFmpeg's atempo) and rate/0.5x (for which the TCN and the LSTM get their input
# interpolated). The blocks are widened to test_taus for it, unless that is null.

defaults:
  - /training: default
  - _self_

experiment:
  name: spoken_digits
  function: laplace_nn.experiments.spoken_digits.experiment.spoken_digits

data:
  # A folder of the recordings. null downloads them from url, once, into the cache.
  root: null
  url: https://github.com/Jakobovski/free-spoken-digit-dataset/archive/refs/tags/v1.0.10.zip
  # For the test only.
  speeds: [0.25, 0.4, 0.63, 1, 1.6, 2.5, 4]
  # Frames a second, as multiples of training's. Unlike a speed, the model is told a rate.
  test_rates: [2, 0.5, 0.25]
# 75 steps are one pass over the 2,400 training recordings.
training: {epochs: 12, steps_per_epoch: 75}

model: scale_invariant
models:
  scale_invariant:
    _target_: laplace_nn.experiments.spoken_digits.networks.ScaleInvariant
    learning_rate: 0.01
    features: 24
    widths: [32, 48]
    kernel_size: 5
    # In frames of 10 ms.
    scales: {tau_min: 2.0, tau_max: 64.0, n_taus: 11, order: 4}
    test_taus: [1.0, 256.0]
  signal:
    _target_: laplace_nn.experiments.spoken_digits.networks.Signal
    learning_rate: 0.01
    backbone: {width: 32, layers: 2, hidden: 32}
  no_timeline:
    _target_: laplace_nn.experiments.spoken_digits.networks.Signal
    learning_rate: 0.01
    backbone: ${models.signal.backbone}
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
