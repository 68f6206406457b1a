# @package _global_

# Draws fig1.png to figa2.png. results.json has each claim under figures.figN, for predictions with
# each item's peaks and peak_steps.
#
# As in the paper, a mask keeps the cue from being predicted. The authors run their clock 1.5 times
# faster, to offset the late peaks of finite differences; the exact cascade needs no such thing.

experiment:
  name: sequences
  function: laplace_nn.experiments.sequences.experiment.sequences

# Arguments of Timescales, in steps.
working: {tau_min: 5.0, tau_max: 300.0, n_taus: 50, order: 16, method: post, g: 0.0}
episodic: {tau_min: 10.0, tau_max: 360000.0, n_taus: 200, order: 12, method: post, g: 1.0}
storage: auto
