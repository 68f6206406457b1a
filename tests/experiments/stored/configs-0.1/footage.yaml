seed: 0
output_dir: outputs/run
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
data:
  _target_: laplace_nn.experiments.paris_london.footage.Footage
  root: ???
encoder:
  _target_: laplace_nn.video.ThumbnailEncoder
  size: 13
experiment:
  name: paris_london
  function: laplace_nn.experiments.paris_london.experiment.paris_london
working:
  tau_min: 1.0
  tau_max: 12.0
  n_taus: 16
  order: 8
  method: post
  g: 0.0
episodic:
  tau_min: 5.0
  tau_max: 80.0
  n_taus: 20
  order: 9
  method: cme
  g: 1.0
storage: auto
centre: true
pointers:
  paris: 69.17
  london: 34.17
labels:
  kind: auto
  scale: 100.0
  text:
    paris: Paris
    london: London
    rome: Rome
