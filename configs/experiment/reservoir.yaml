# @package _global_

# Trains the perceptron that supplies cues and features, and draws Fig. 2 to 4, branch.png (Fig. 2F)
# and recall.gif, in about 4 minutes. The error is the mean absolute difference of a pixel, as a
# share of white.
#
# The paper's three decimals leave rounding no room to correct noise. So the features are rounded to
# whole numbers, and must differ from frame to frame: the perceptron gets whitened pictures of 32 x
# 32, and also names the view. This was chosen on COIL-20.

experiment:
  name: reservoir
  function: laplace_nn.experiments.reservoir.experiment.reservoir

# root is a folder of COIL-20 (obj1__0.png and so on); null renders rotating objects.
data: {root: null, objects: 20, views: 64, size: 128}

perceptron: {hidden: 128, features: 40, epochs: 20, batch_size: 128, learning_rate: 3.0e-3}
# The perceptron names the view as well as the object. In the paper it does not.
by_view: true

# Arguments of ReservoirMemory. The paper has decimals: 3 and ridge: 1.
memory:
  n_neurons: 1600
  connectivity: 0.1
  gain: 1.5
  distribution: uniform
  feedback_scale: 1.0
  decimals: 0
  ridge: 1.0e-10
  dt: 0.1
  substeps: 50
  pulse_frames: 20
# block or force.
solver: block

# Standard deviations of state noise: the one under which recall must hold, and others to try.
modest_noise: 0.01
noise: [0.03, 0.1]

# The same episodes in other memories; null skips them.
variants:
  paper: {by_view: false, memory: {decimals: 3, ridge: 1.0}, noise: [0]}
  paper_low_ridge: {by_view: false, memory: {decimals: 3}, noise: [0, 0.0001]}
  no_feedback: {by_view: true, memory: {feedback_scale: 0}, noise: [0]}
  no_feedback_chaotic:
    {by_view: true, memory: {feedback_scale: 0, distribution: normal}, noise: [0, 0.0001]}

# More episodes, as multiples of data.objects up to 2; [] skips them.
capacity: [1.3, 2.0]

# Changes to `memory` for Fig. 3 and 4; null skips them. `critical` adds to `paper`: its weak
# feedback leaves the network near the edge of chaos, where a path remembers how it began.
paths:
  paper: {decimals: 3}
  critical: {distribution: normal, feedback_scale: 0.11}
