seed: 0
output_dir: outputs/induction-0.2
sweep_objective: null
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
training:
  epochs: 2
  steps_per_epoch: 3
  batch_size: 8
  learning_rate: null
  weight_decay: 0.5
  clip: 1.0
  final_rate: 0.1
resume: false
checkpoint: null
test: true
experiment:
  name: induction
  function: laplace_nn.experiments.benchmarks.induction.induction
data:
  length: 12
  validation_length: 12
  validation_size: 16
  test_lengths:
  - 12
  - 40
  test_sizes:
  - 16
  - 16
  test_longest: null
longest:
  attention: 4096
  lstm: 16384
  mamba2: 16384
backbone:
  width: 8
  layers: 1
  hidden: 0
model: mixer
models:
  mixer:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.003
    backbone:
      width: 8
      layers: 1
      hidden: 0
    mixer:
      _target_: laplace_nn.LaplaceMixer
      _partial_: true
      heads: 1
      key_size: 4
  lstm:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.006
    backbone:
      width: 8
      layers: 1
      hidden: 0
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.LSTM
      _partial_: true
      hidden: 45
  attention:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.006
    backbone:
      width: 8
      layers: 1
      hidden: 0
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Attention
      _partial_: true
      head_size: 24
  mamba2:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.006
    backbone:
      width: 8
      layers: 1
      hidden: 0
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Mamba2
      _partial_: true
      state_size: 72
