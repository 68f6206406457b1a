# @package _global_
training:
  epochs: ???
  steps_per_epoch: ???
  # Over all processes together.
  batch_size: 32
  # null is the model's own learning_rate.
  learning_rate: null
  weight_decay: 0.01
  # The largest norm of a gradient.
  clip: 1.0
  # +training.keep=last tests the last epoch, and not the best on validation.

# Continue the run in output_dir from its last checkpoint.
resume: false
# Evaluate this checkpoint instead of training.
checkpoint: null
# false leaves the test set alone, for tuning.
test: true
