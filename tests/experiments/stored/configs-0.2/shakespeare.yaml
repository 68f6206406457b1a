seed: 0
output_dir: outputs/shakespeare
sweep_objective: null
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
training:
  epochs: 8
  steps_per_epoch: 250
  batch_size: 12
  learning_rate: null
  weight_decay: 0.1
  clip: 1.0
  final_rate: 0.1
resume: false
checkpoint: null
test: true
experiment:
  name: shakespeare
  function: laplace_nn.experiments.benchmarks.shakespeare.shakespeare
data:
  root: null
  url: https://raw.githubusercontent.com/karpathy/char-rnn/master/data/tinyshakespeare/input.txt
  context: 64
  validation_size: 20000
  hold_out: null
backbone:
  width: 128
  layers: 4
  hidden: 512
model: mixer
models:
  mixer:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.003
    backbone:
      width: 128
      layers: 4
      hidden: 512
    mixer:
      _target_: laplace_nn.LaplaceMixer
      _partial_: true
  lstm:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.003
    backbone:
      width: 128
      layers: 4
      hidden: 512
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.LSTM
      _partial_: true
      hidden: 72
  attention:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.003
    backbone:
      width: 128
      layers: 4
      hidden: 512
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Attention
      _partial_: true
  mamba2:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.003
    backbone:
      width: 128
      layers: 4
      hidden: 512
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Mamba2
      _partial_: true
      state_size: 64
