# @package _global_
defaults:
  - /encoder: thumbnail
  - _self_

experiment:
  name: episode_retrieval
  function: laplace_nn.experiments.episode_retrieval.experiment.episode_retrieval

data:
  # A folder of videos, or of .npy embeddings [frames, features]; null draws the footage.
  root: null
  # Files to leave out at the start.
  skip: 0
  fps: 1.0
  # A frame with a higher cosine with the last keyframe is left out.
  same_scene: 0.95

# Arguments of Timescales. A keyframe lasts 1, and a day 86,400.
working: {tau_min: 1.25, tau_max: 4.0, n_taus: 3, order: 8, method: post, g: 0.0}
episodic: {tau_min: 43200.0, tau_max: 3456000.0, n_taus: 32, order: 16, method: post, g: 1.0}

# Decorrelate the features for all methods, which helps recall and M most.
whiten: false
cue_frames: 4
questions: 70
# Each sweep varies one setting, in the longest memory and with these values for the others.
noise: 0.3
age_error: 0.1
sweeps:
  days: [1, 7, 14, 28]
  noise: [0.0, 0.6, 1.0]
  age_error: [0.0, 0.05, 0.2, 0.4]
