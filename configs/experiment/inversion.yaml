# @package _global_

# Prints each method's width and peak (as shares of tau), its dip below zero, its blur against a
# smooth past, its rounding error, state and time.
#
# Then it tests the appendix on noise, with a pulse x that predicts y. Each figure is the output's
# relative RMS error over the noise's relative size. Input noise is white, internal noise scales
# each state variable as it is read, and operator noise each weight of the inverse. M is learned
# without noise.

experiment:
  name: inversion
  function: laplace_nn.experiments.inversion.experiment.inversion

# The units, in steps, and the orders at which each method is tried on them.
working: {tau_min: 16.0, tau_max: 400.0, n_taus: 40}
orders:
  post: [4, 8, 20]
  cme: [3, 5, 11]
  stehfest: [4, 8, 14]
  finite_difference: [2, 4, 8]

lag: 60  # steps from x to y in the noise tests
trials: 100
