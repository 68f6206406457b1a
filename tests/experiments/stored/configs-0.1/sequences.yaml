seed: 0
output_dir: outputs/run
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
experiment:
  name: sequences
  function: laplace_nn.experiments.sequences.experiment.sequences
working:
  tau_min: 5.0
  tau_max: 300.0
  n_taus: 50
  order: 16
  method: post
  g: 0.0
episodic:
  tau_min: 10.0
  tau_max: 360000.0
  n_taus: 200
  order: 12
  method: post
  g: 1.0
storage: auto
