# @package _global_

# Each file is one day, in order of name; short ones are joined until a day has 20 keyframes. All
# methods get the frames less their mean. The questions are ordinary (any frames in a row),
# ambiguous (copies of the last replace three other frames of that day) and recurring (planted on
# each of the last seven days, and asked with the exact age). nearest looks up the cue's last frame
# by cosine, and nearest_by_age first subtracts abs(log(age / ago)).
#
# results.json: accuracy.QUESTION.METHOD, questions.QUESTION, curves, data, days and frames. With
# revisit.recordings: accuracy.{clip,still,changing}.METHOD, pairs, answered and curves.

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

# Cues from a second recording, in place of noise. Of the keys above, only data.fps then counts.
revisit:
  # Two or more recordings of one route, as a list or as a folder that holds them. Each is a folder
  # of pictures, a video or .npy embeddings, and frames of one number show one place. Of each pair,
  # the earlier in the list (or by name) is stored, and the later gives the cues.
  recordings: null
  # Footage of anything else, in the same forms. Its cues should get no answer.
  unrelated: null
  # The first and last frame on which cues end, counted from 0. The whole route is always stored.
  ends: null
  # The most cues for each pair and point.
  questions: 100
  # An answer is right within this many frames.
  tolerance: 2
  cue_frames: 12
  # The sweeps. A pace of 2 shows every other frame, and one of 0.5 shows each frame twice.
  lengths: [1, 2, 4, 8, 12, 24]
  paces: [0.25, 0.5, 0.7, 1.0, 1.4, 2.0, 4.0]
