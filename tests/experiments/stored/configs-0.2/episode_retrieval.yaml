seed: 0
output_dir: outputs/episode_retrieval
sweep_objective: null
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
encoder:
  _target_: laplace_nn.video.ThumbnailEncoder
  size: 13
experiment:
  name: episode_retrieval
  function: laplace_nn.experiments.episode_retrieval.experiment.episode_retrieval
data:
  root: null
  skip: 0
  fps: 1.0
  same_scene: 0.95
working:
  tau_min: 1.25
  tau_max: 4.0
  n_taus: 3
  order: 8
  method: post
  g: 0.0
episodic:
  tau_min: 43200.0
  tau_max: 3456000.0
  n_taus: 32
  order: 16
  method: post
  g: 1.0
whiten: false
cue_frames: 4
questions: 70
noise: 0.3
age_error: 0.1
sweeps:
  days:
  - 1
  - 7
  - 14
  - 28
  noise:
  - 0.0
  - 0.6
  - 1.0
  age_error:
  - 0.0
  - 0.05
  - 0.2
  - 0.4
