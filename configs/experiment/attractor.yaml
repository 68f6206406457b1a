# @package _global_

# Draws Fig. 4 to 7, A1 and A2 of Daniels and Howard, spread.png and velocity.png.

experiment:
  name: attractor
  function: laplace_nn.experiments.attractor.experiment.attractor

# The past runs from `near` to `far` after the event, and the future from `far` to `near` before it.
near: 25.0
far: 175.0
# With noise, in one batch.
runs: 100

# Arguments of EdgeBumpAttractor: the paper's Table 1.
network:
  dt: 0.1
  noise: 1.0e-3
  n_units: 100
  ratio: 1.2840254166877414 # e^0.25
  amplitude: 2.0
  edge_softness: 0.5
  bump_softness: 20.0
  max_speed: 1.0
  clamp: 100.0
  n_clamped: 5
  bump_recurrence: 0.0

# The two variants: kernel_width for Fig. A1 and A2 (null is 1 / ln ratio), and bump_recurrence.
symmetric_width: null
recurrent_share: 0.25
