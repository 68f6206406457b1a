# @package _global_

# Among 64 steps of random vectors, one cue comes four times, with four outcomes whose ages are
# about a factor of two apart. The last step gives the cue and the logarithm of one age, and the
# model picks that outcome among about 28 items. To stretch time, the test repeats every step and
# multiplies the age. The mixer and the Transformer have the block's head starts.

defaults:
  - /training: default
  - _self_

experiment:
  name: learned_retrieval
  function: laplace_nn.experiments.learned_retrieval.experiment.learned_retrieval

data:
  item_size: 64
  nuisance: 16
  # The standard deviation of the logarithm of "how long ago".
  ago_noise: 0.1
  validation_size: 500
  test_size: 2000
  # For the test only.
  stretches: [1, 2, 4]
training: {epochs: 10, steps_per_epoch: 150}

model: episodic
models:
  episodic:
    _target_: laplace_nn.experiments.learned_retrieval.networks.Episodic
    learning_rate: 0.003
    heads: 1
    head_size: 64
    transient: true
    working: {tau_min: 1.0, tau_max: 1.0, n_taus: 1, order: 4}
    episodic: {tau_min: 3.0, tau_max: 384.0, n_taus: 29, order: 16, g: 1.0}
  associative:
    _target_: laplace_nn.experiments.learned_retrieval.networks.Associative
    learning_rate: 0.003
    heads: 1
    head_size: 64
    transient: true
    working: {tau_min: 1.0, tau_max: 1.0, n_taus: 1, order: 4}
  gru:
    _target_: laplace_nn.experiments.learned_retrieval.networks.GRU
    learning_rate: 0.003
    width: 44
  transformer:
    _target_: laplace_nn.experiments.learned_retrieval.networks.Transformer
    learning_rate: 0.01
    width: 64
    hidden: 16
    transient: false
  mixer:
    _target_: laplace_nn.experiments.learned_retrieval.networks.Mixer
    learning_rate: 0.01
    reach: 512
  mamba2:
    _target_: laplace_nn.experiments.learned_retrieval.networks.Mamba2
    learning_rate: 0.003
    state_size: 88
    heads: 1
    chunk_size: 22
