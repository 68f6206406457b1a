defaults:
  - _self_
  - trainer: cpu
  - experiment: paris_london
  - override hydra/job_logging: none

seed: 0
output_dir: outputs/${now:%Y%m%d-%H%M%S-%f}
# The result that a sweeper optimises, or a list of them. null is the validation score.
sweep_objective: null

# The runner lays out output_dir, so Hydra makes no folders of its own.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output_dir}
    subdir: .
  help:
    template: |-
      # Choose with GROUP=NAME

      $APP_CONFIG_GROUPS
      # Change with KEY=VALUE

      $CONFIG
