# @package _global_

# data.root holds sets a to c, as folders or .tar.gz; Outcomes-a.txt to -c.txt; and splits.csv, with
# a header, and for each stay its RecordID and five of train, val and test. The download makes that
# from Raindrop's pickles, whose numbers it reads without loading them.
#
# Values become normal scores by their rank among the training stays. The simple baselines read each
# variable's first, last, least, greatest and mean value, and its count.
#
# Runs go into split1/ to split5/, and checkpoint is the output_dir of an earlier run. test in
# results.json has auroc and auprc, also with one_member_ and half_dropped_ before them.

defaults:
  - /training: default
  - _self_

experiment:
  name: physionet
  function: laplace_nn.experiments.benchmarks.physionet.experiment.physionet

data:
  # A folder of the records, the outcomes and splits.csv. null downloads them, once.
  root: null
  url: https://physionet.org/files/challenge-2012/1.0.0
  splits_url: https://raw.githubusercontent.com/mims-harvard/Raindrop/main/P12data/splits
  splits: [1, 2, 3, 4, 5]
  # Measurements within one window of so many minutes make one step.
  window: 360
  # Each step also holds the simple baselines' summary of the stay so far.
  summaries: true
# 149 steps are one pass over the 9,590 training stays.
training:
  epochs: 5
  steps_per_epoch: 149
  batch_size: 64
  weight_decay: ${oc.select:decay.${model},1.0}
  final_rate: 0.0
  # Networks that are trained side by side, and averaged.
  members: 3
  # Which epoch is tested: last, or best on validation. With 170 deaths there, best is mostly luck.
  keep: last
decay: {logistic: 0.1}

# A last norm would hide how far from normal a patient is.
backbone: {width: 64, layers: 1, hidden: 0, dropout: 0.5, last_norm: false, gain: 0.1}
dropout: {feature: 0.0, answer: 0.5}
# Of the features that tell the time, in hours: the shortest, the longest, and how many.
periods: [12, 192, 3]
model: mixer
models:
  mixer:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone: ${backbone}
    periods: null
    feature_dropout: ${dropout.feature}
    answer_dropout: ${dropout.answer}
    mixer:
      _target_: laplace_nn.LaplaceMixer
      _partial_: true
      dt: 6.0
      reach: 96
      events: true
  lstm:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone: ${backbone}
    periods: ${periods}
    feature_dropout: ${dropout.feature}
    answer_dropout: ${dropout.answer}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.LSTM
      _partial_: true
      hidden: 45
  attention:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone: ${backbone}
    periods: ${periods}
    feature_dropout: ${dropout.feature}
    answer_dropout: ${dropout.answer}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Attention
      _partial_: true
      head_size: 24
  mamba2:
    _target_: laplace_nn.experiments.benchmarks.classifiers.EventClassifier
    learning_rate: 0.006
    backbone: ${backbone}
    periods: ${periods}
    feature_dropout: ${dropout.feature}
    answer_dropout: ${dropout.answer}
    mixer:
      _target_: laplace_nn.experiments.benchmarks.peers.Mamba2
      _partial_: true
      state_size: 72
      chunk_size: 8
  logistic:
    _target_: laplace_nn.experiments.benchmarks.classifiers.SummaryClassifier
    learning_rate: 0.006
  mlp:
    _target_: laplace_nn.experiments.benchmarks.classifiers.SummaryClassifier
    learning_rate: 0.006
    hidden: 208
    dropout: 0.5
