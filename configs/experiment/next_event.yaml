# @package _global_

# test.log_likelihood is the mean over all events but each sequence's first, in the log's unit of
# time.

defaults:
  - /training: default
  - _self_

experiment:
  name: next_event
  function: laplace_nn.experiments.next_event.experiment.next_event

data:
  # A log, whose last 30% of cases validate and test. Or a folder with train, dev and test, each as
  # a log (.csv) or in EasyTPP's form (.json).
  root: ???
  # A longer sequence is cut into pieces of this many events.
  window: 256
  # The step to which the times were rounded. null scores the density at each wait.
  resolution: null
  # As for read_log.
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
# 43 steps are one pass over Taxi's 1,400 training sequences.
training:
  epochs: 4
  steps_per_epoch: ${oc.select:shorter.${model},172}
  weight_decay: 0.2
  final_rate: 0.0
# It overfits sooner.
shorter: {mixer_transform: 86}

backbone: {width: 32, layers: 1, hidden: 64, dropout: 0.1}
model: mixer_transform
models:
  # These two also get the encoder's F(s), as `forecast` does, and their layer starts faint.
  mixer_transform:
    _target_: laplace_nn.experiments.next_event.networks.Predictor
    learning_rate: 0.02
    backbone:
      width: ${backbone.width}
      layers: ${backbone.layers}
      hidden: ${backbone.hidden}
      dropout: ${backbone.dropout}
      gain: 0.05
    gap_features: true
    transform: true
    mixer: ${models.mixer.mixer}
    head: ${models.mixer.head}
  gru_transform:
    _target_: laplace_nn.experiments.next_event.networks.Predictor
    learning_rate: 0.02
    backbone: ${models.mixer_transform.backbone}
    gap_features: true
    transform: true
    mixer: ${models.gru.mixer}
    head: ${models.gru.head}
  mixer:
    _target_: laplace_nn.experiments.next_event.networks.Predictor
    learning_rate: 0.01
    backbone: ${backbone}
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
    backbone: ${backbone}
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
    learning_rate: 0.02
    backbone: ${backbone}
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
    backbone: ${backbone}
    gap_features: true
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Attention
      _partial_: true
      heads: 2
      head_size: 20
    head:
      _target_: laplace_nn.TimelineHead
      _partial_: true
  # The encoder's F(s) in the mixer's place.
  transform:
    _target_: laplace_nn.experiments.next_event.networks.Predictor
    learning_rate: 0.01
    backbone: ${backbone}
    gap_features: true
    transform: true
    mixer:
      _target_: laplace_nn.experiments.next_event.networks.NoMixer
      _partial_: true
    head:
      _target_: laplace_nn.TimelineHead
      _partial_: true
  # Only the last event and its gap.
  no_history:
    _target_: laplace_nn.experiments.next_event.networks.Predictor
    learning_rate: 0.01
    backbone: ${backbone}
    gap_features: true
    mixer:
      _target_: laplace_nn.experiments.next_event.networks.NoMixer
      _partial_: true
    head:
      _target_: laplace_nn.TimelineHead
      _partial_: true
