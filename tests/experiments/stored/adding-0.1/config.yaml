seed: 0
output_dir: outputs/adding-0.1
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
training:
  epochs: 2
  steps_per_epoch: 3
  batch_size: 4
  learning_rate: null
  weight_decay: 0.01
  clip: 1.0
resume: false
checkpoint: null
test: true
experiment:
  name: adding
  function: laplace_nn.experiments.adding.adding
data:
  length: 20
  validation_size: 20
  test_size: 20
target: 0.01
model: timeline
models:
  timeline:
    _target_: laplace_nn.experiments.adding.TimelineAdder
    learning_rate: 0.03
    features: 8
    width: 16
    scales:
      tau_min: 2.0
      n_taus: 12
      order: 2
      g: 0.5
  lstm:
    _target_: laplace_nn.experiments.adding.LSTMAdder
    learning_rate: 0.003
    width: 18
  lstm_features:
    _target_: laplace_nn.experiments.adding.LSTMAdder
    learning_rate: 0.03
    features: 8
    width: 15
