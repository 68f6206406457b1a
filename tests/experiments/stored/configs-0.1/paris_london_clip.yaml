seed: 0
output_dir: outputs/run
trainer:
  accelerator: cpu
  devices: 1
  precision: 32-true
data:
  _target_: laplace_nn.experiments.paris_london.paper.PaperFootage
  root: null
  url: https://raw.githubusercontent.com/cogneuroai/episodic-timeline/e106542adbc786e0f694c8f614c27855f07b89c4/media
  clips:
    hotel:
      file: hotel-trimmed.mp4
      sha1: 20fe16da63ce148d444f4023cc78286caff8f110
      stride: 2
    paris:
      file: eiffel-trimmed.mp4
      sha1: 1a06a1bfa4cce278a37ec4a928cc2d7732e8709b
      stride: 5
    london:
      file: bigben-trimmed.mp4
      sha1: f083ac1f7af701a060aadc3b466a1ed2b6e4fb8f
      stride: 5
encoder:
  _target_: laplace_nn.video.ClipEncoder
  model: ViT-B-32
  weights: laion2b_s34b_b79k
  device: null
  trained_as: null
experiment:
  name: paris_london
  function: laplace_nn.experiments.paris_london.experiment.paris_london
working:
  tau_min: 1.0
  tau_max: 12.0
  n_taus: 16
  order: 11
  method: cme
  g: 0.0
episodic:
  tau_min: 5.0
  tau_max: 80.0
  n_taus: 20
  order: 9
  method: cme
  g: 1.0
storage: auto
centre: false
pointers:
  paris: 69.17
  london: 34.17
labels:
  kind: text
  scale: 100.0
  text:
    paris: Paris
    london: London
    rome: Rome
