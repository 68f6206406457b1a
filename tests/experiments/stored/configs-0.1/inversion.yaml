seed: 0
output_dir: outputs/run
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
experiment:
  name: inversion
  function: laplace_nn.experiments.inversion.experiment.inversion
working:
  tau_min: 16.0
  tau_max: 400.0
  n_taus: 40
orders:
  post:
  - 4
  - 8
  - 20
  cme:
  - 3
  - 5
  - 11
  stehfest:
  - 4
  - 8
  - 14
  finite_difference:
  - 2
  - 4
  - 8
lag: 60
trials: 100
