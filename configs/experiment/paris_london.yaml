# @package _global_

# The film has 990 frames at 12 a second: hotel 165, Paris 45, filler 200, hotel 165, London 50,
# filler 200, hotel 165. A clip is sped up or slowed down to fit its place, a still becomes a slow
# pan, and without a filler, drawings are used. Every fifth frame of a city is held back as its
# label. The last hotel scene is the cue.
#
# One softmax runs over all labels and look-aheads, with a handicap that grows to a cosine of 0.15
# at the last, so that the city which came next wins. The printed answer is "unsure" below 0.9. With
# Eq. 13, what a blend holds of the hotel or the filler counts for the city that it resembles. The
# drawn trip is easy, since each city has its own light.
#
# results.json: probabilities.PROBE.CITY, for the probes paris, london and associative (no pointer);
# timeline, with each unit's ago_seconds, cities and strength; both again under answers.recall and
# answers.replay; data, encoder, labels, answer, frames and features.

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
  # Multiplies the cosines before the softmax. At CLIP's own 100, even the exact picture reaches
  # 0.95 in only 9 trips of 10. This was chosen on 250 COCO pairs, and is a little overconfident.
  scale: 150.0
  text:
    paris: Paris
    london: London
    rome: Rome
