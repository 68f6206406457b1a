seed: 0
output_dir: out
sweep_objective: null
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
training:
  epochs: 4
  steps_per_epoch: 86
  batch_size: 32
  learning_rate: null
  weight_decay: 0.1
  clip: 1.0
  final_rate: 0.0
resume: false
checkpoint: null
test: true
experiment:
  name: next_event
  function: laplace_nn.experiments.next_event.experiment.next_event
data:
  root: data
  window: 256
  resolution: null
  time_column: null
  event_column: null
  case_column: null
  lifecycle_column: null
  time_format: null
  encoding: null
  decimal: null
  dayfirst: null
  serial_dates: null
  skip_bad_rows: false
backbone:
  width: 32
  layers: 1
  hidden: 64
  dropout: 0.1
model: mixer
models:
  mixer:
    _target_: laplace_nn.experiments.next_event.networks.Predictor
    learning_rate: 0.02
    backbone:
      width: 32
      layers: 1
      hidden: 64
      dropout: 0.1
    mixer:
      _target_: laplace_nn.LaplaceMixer
      _partial_: true
      events: true
      heads: 2
      key_size: 8
      reach: 128
    head:
      _target_: laplace_nn.TimelineHead
      _partial_: true
  mixer_lognormal:
    _target_: laplace_nn.experiments.next_event.networks.Predictor
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 1
      hidden: 64
      dropout: 0.1
    mixer:
      _target_: laplace_nn.LaplaceMixer
      _partial_: true
      events: true
      heads: 2
      key_size: 8
      reach: 128
    head:
      _target_: laplace_nn.experiments.next_event.networks.LogNormalHead
      _partial_: true
  gru:
    _target_: laplace_nn.experiments.next_event.networks.Predictor
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 1
      hidden: 64
      dropout: 0.1
    gap_features: true
    mixer:
      _target_: laplace_nn.experiments.signals.peers.GRU
      _partial_: true
      hidden: 24
    head:
      _target_: laplace_nn.TimelineHead
      _partial_: true
  attention:
    _target_: laplace_nn.experiments.next_event.networks.Predictor
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 1
      hidden: 64
      dropout: 0.1
    gap_features: true
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Attention
      _partial_: true
      heads: 2
      head_size: 20
    head:
      _target_: laplace_nn.TimelineHead
      _partial_: true
  transform:
    _target_: laplace_nn.experiments.next_event.networks.Predictor
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 1
      hidden: 64
      dropout: 0.1
    gap_features: true
    transform: true
    mixer:
      _target_: laplace_nn.experiments.next_event.networks.NoMixer
      _partial_: true
    head:
      _target_: laplace_nn.TimelineHead
      _partial_: true
  no_history:
    _target_: laplace_nn.experiments.next_event.networks.Predictor
    learning_rate: 0.01
    backbone:
      width: 32
      layers: 1
      hidden: 64
      dropout: 0.1
    gap_features: true
    mixer:
      _target_: laplace_nn.experiments.next_event.networks.NoMixer
      _partial_: true
    head:
      _target_: laplace_nn.TimelineHead
      _partial_: true
