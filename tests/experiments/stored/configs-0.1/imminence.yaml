seed: 0
output_dir: outputs/run
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
experiment:
  name: imminence
  function: laplace_nn.experiments.judgements.experiment.imminence
trials: 5000
letters: 12
interval: 100
pulse_area: 0.001
min_lag: 2
max_lag: 7
working:
  tau_min: 50.0
  tau_max: 2000.0
  n_taus: 100
  order: 8
  method: post
  g: 1.0
scan:
  threshold: 0.1
  noise: 0.85
  noise_per: trial
repeats: 24
