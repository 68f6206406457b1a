# @package _global_

# test.loss is in nats, over the last tenth of the text.

defaults:
  - /training: default
  - _self_

experiment:
  name: shakespeare
  function: laplace_nn.experiments.benchmarks.shakespeare.shakespeare

data:
  # The text, or a folder with tiny-shakespeare.txt or input.txt. null downloads it from url, once.
  root: null
  url: https://raw.githubusercontent.com/karpathy/char-rnn/master/data/tinyshakespeare/input.txt
  context: 64
  # Characters at the end of the training text.
  validation_size: 20000
  # Keep those out of training. null does so with test=false; the protocol trains on them.
  hold_out: null
training: {epochs: 8, steps_per_epoch: 250, batch_size: 12, weight_decay: 0.1, final_rate: 0.1}

backbone: {width: 128, layers: 4, hidden: 512}
model: mixer
models:
  mixer:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.003
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.LaplaceMixer
      _partial_: true
  lstm:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.003
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.LSTM
      _partial_: true
      hidden: 72
  attention:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.003
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Attention
      _partial_: true
  mamba2:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.003
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Mamba2
      _partial_: true
      state_size: 64
