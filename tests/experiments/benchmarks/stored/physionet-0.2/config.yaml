seed: 0
output_dir: outputs/physionet-0.2
sweep_objective: null
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
training:
  epochs: 1
  steps_per_epoch: 15
  batch_size: 6
  learning_rate: 0.03
  weight_decay: 1.0
  clip: 1.0
  final_rate: 0.0
  members: 2
resume: false
checkpoint: null
test: true
experiment:
  name: physionet
  function: laplace_nn.experiments.benchmarks.physionet.experiment.physionet
data:
  root: data
  url: https://physionet.org/files/challenge-2012/1.0.0
  splits_url: https://raw.githubusercontent.com/mims-harvard/Raindrop/main/P12data/splits
  splits:
  - 1
  window: 360
decay:
  logistic: 0.1
backbone:
  width: 4
  layers: 1
  hidden: 4
  dropout: 0.2
  last_norm: false
dropout:
  feature: 0.15
  answer: 0.5
periods:
- 12
- 192
- 3
model: mixer
models:
  mixer:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.002
    backbone:
      width: 4
      layers: 1
      hidden: 4
      dropout: 0.2
      last_norm: false
    periods:
    - 12
    - 192
    - 3
    feature_dropout: 0.15
    answer_dropout: 0.5
    mixer:
      _target_: laplace_nn.LaplaceMixer
      _partial_: true
      dt: 6.0
      reach: 96
      heads: 1
      key_size: 2
  lstm:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.002
    backbone:
      width: 4
      layers: 1
      hidden: 4
      dropout: 0.2
      last_norm: false
    periods:
    - 12
    - 192
    - 3
    feature_dropout: 0.15
    answer_dropout: 0.5
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.LSTM
      _partial_: true
      hidden: 45
  attention:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone:
      width: 4
      layers: 1
      hidden: 4
      dropout: 0.2
      last_norm: false
    periods:
    - 12
    - 192
    - 3
    feature_dropout: 0.15
    answer_dropout: 0.5
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Attention
      _partial_: true
      head_size: 24
  mamba2:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.002
    backbone:
      width: 4
      layers: 1
      hidden: 4
      dropout: 0.2
      last_norm: false
    periods:
    - 12
    - 192
    - 3
    feature_dropout: 0.15
    answer_dropout: 0.5
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Mamba2
      _partial_: true
      state_size: 72
      chunk_size: 8
  logistic:
    _target_: laplace_nn.experiments.benchmarks.classifiers.SummaryClassifier
    learning_rate: 0.006
  mlp:
    _target_: laplace_nn.experiments.benchmarks.classifiers.SummaryClassifier
    learning_rate: 0.006
    hidden: 208
    dropout: 0.5
