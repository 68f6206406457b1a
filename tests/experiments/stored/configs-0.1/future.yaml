seed: 0
output_dir: outputs/run
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
experiment:
  name: future
  function: laplace_nn.experiments.future.experiment.future
log:
  file: null
  cue: null
  horizon: null
  rho: 0.99
  top: 12
  time_column: null
  event_column: null
  encoding: null
  decimal: null
  dayfirst: null
  serial_dates: null
paper: true
scales:
  tau_min: 0.4
  tau_max: 100.0
  n_taus: 100
  order: 8
  method: post
  g: 1.0
