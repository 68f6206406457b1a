# @package _global_
defaults:
  - /data: rendered
  - /encoder: thumbnail
  - _self_

experiment:
  name: paris_london
  function: laplace_nn.experiments.paris_london.experiment.paris_london

# Arguments of Timescales, in seconds.
working: {tau_min: 1.0, tau_max: 12.0, n_taus: 16, order: 8, method: post, g: 0.0}
episodic: {tau_min: 5.0, tau_max: 80.0, n_taus: 20, order: 9, method: cme, g: 1.0}
storage: auto

# Subtract the mean of the written embeddings.
centre: true

# Both recall (Eq. 13 of the paper) and replay are shown. This one is also `probabilities` and
# `timeline` at the top of results.json.
answer: replay

# Seconds ago: 830 and 410 frames.
pointers:
  paris: 69.17
  london: 34.17

labels:
  # images, text, or auto: text if the encoder reads it.
  kind: auto
  # Multiplies the cosines before the softmax.
  scale: 150.0
  text:
    paris: Paris
    london: London
    rome: Rome
