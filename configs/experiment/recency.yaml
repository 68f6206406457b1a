# @package _global_

# Draws the model's half of Fig. 4 to 6 of Tiganj, Tang and Howard, and errors.png.

experiment:
  name: recency
  function: laplace_nn.experiments.judgements.experiment.recency

trials: 5000
letters: 7
# Steps from one letter to the next.
interval: 100
pulse_area: 0.001
# The probes' lags, in letters.
min_lag: 1
max_lag: 7

# Arguments of Timescales, in steps.
working: {tau_min: 50.0, tau_max: 2000.0, n_taus: 100, order: 8, method: post, g: 1.0}
# Arguments of SelfTerminatingScan. Both kinds of noise are run; the claims are tested on noise_per.
scan: {threshold: 0.005, noise: 0.85, noise_per: trial}
