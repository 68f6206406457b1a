# @package _global_

# A cue comes once among random tokens, and again at the end: name the token that followed it. test
# in results.json has an accuracy for each length. Mamba-2's wired start follows Trockman et al.
# (2024).

defaults:
  - /training: default
  - _self_

experiment:
  name: induction
  function: laplace_nn.experiments.benchmarks.induction.induction

data:
  length: 256
  validation_length: ${.length}
  validation_size: 256
  # The test draws test_sizes[i] sequences of test_lengths[i] steps.
  test_lengths: [256, 1024, 4096, 16384, 65536, 1048576]
  test_sizes: [400, 200, 100, 100, 100, 8]
  # Longer tests are left out. null is no limit.
  test_longest: ${oc.select:longest.${model},null}
longest:
  attention: 4096
  lstm: 16384
  mamba2: 16384
  mamba2_wired: 16384
  mixer_random: 16384
  mixer_redrawn: 16384
# 256 steps can be solved with a leaky write gate. Decay keeps the loss pressing until it is shut.
training: {epochs: 4, steps_per_epoch: 500, batch_size: 8, weight_decay: 0.5, final_rate: 0.1}

backbone: {width: 64, layers: 2, hidden: 0}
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
    learning_rate: 0.006
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.LSTM
      _partial_: true
      hidden: 45
  attention:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.006
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Attention
      _partial_: true
      head_size: 24
  mamba2:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.006
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Mamba2
      _partial_: true
      state_size: 72
  mamba2_wired:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.006
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.starts.wired_mamba2
      _partial_: true
      state_size: 72
  mixer_random:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.003
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.starts.random_mixer
      _partial_: true
  mixer_redrawn:
    _target_: laplace_nn.experiments.benchmarks.backbone.LanguageModel
    learning_rate: 0.006
    backbone: ${backbone}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.starts.redrawn_mixer
      _partial_: true
