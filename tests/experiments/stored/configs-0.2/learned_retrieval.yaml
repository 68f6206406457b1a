seed: 0
output_dir: outputs/learned_retrieval
sweep_objective: null
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
training:
  epochs: 10
  steps_per_epoch: 150
  batch_size: 32
  learning_rate: null
  weight_decay: 0.01
  clip: 1.0
resume: false
checkpoint: null
test: true
experiment:
  name: learned_retrieval
  function: laplace_nn.experiments.learned_retrieval.experiment.learned_retrieval
data:
  item_size: 64
  nuisance: 16
  ago_noise: 0.1
  validation_size: 500
  test_size: 2000
  stretches:
  - 1
  - 2
  - 4
model: episodic
models:
  episodic:
    _target_: laplace_nn.experiments.learned_retrieval.networks.Episodic
    learning_rate: 0.003
    heads: 1
    head_size: 64
    transient: true
    working:
      tau_min: 1.0
      tau_max: 1.0
      n_taus: 1
      order: 4
    episodic:
      tau_min: 3.0
      tau_max: 384.0
      n_taus: 29
      order: 16
      g: 1.0
  associative:
    _target_: laplace_nn.experiments.learned_retrieval.networks.Associative
    learning_rate: 0.003
    heads: 1
    head_size: 64
    transient: true
    working:
      tau_min: 1.0
      tau_max: 1.0
      n_taus: 1
      order: 4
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
