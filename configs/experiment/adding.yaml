# @package _global_

# Each step has a number from 0 to 1, and the answer is the sum of two that are marked. Always
# answering 1 has a squared error of 0.167. The LSTMs' gates start set for long lags (Tallec and
# Ollivier, 2018). reached in results.json is the first validation below target.

defaults:
  - /training: default
  - _self_

experiment:
  name: adding
  function: laplace_nn.experiments.adding.adding

data: {length: 2000, validation_size: 200, test_size: 2000}
training: {epochs: 20, steps_per_epoch: 50}
# The validation error at which steps and time are reported.
target: 0.01

model: timeline
models:
  timeline:
    _target_: laplace_nn.experiments.adding.TimelineAdder
    learning_rate: 0.03
    features: 8
    width: 16
    # tau_max is twice the length.
    scales: {tau_min: 2.0, n_taus: 12, order: 2, g: 0.5}
  lstm:
    _target_: laplace_nn.experiments.adding.LSTMAdder
    learning_rate: 0.003
    width: 18
  lstm_features:
    _target_: laplace_nn.experiments.adding.LSTMAdder
    learning_rate: 0.03
    features: 8
    width: 15
