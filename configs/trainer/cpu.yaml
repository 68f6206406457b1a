# Arguments of lightning.Trainer. Add any other with +trainer.NAME=VALUE. Callbacks and loggers are
# added to the run's own, and +trainer.logger=false turns TensorBoard off.
accelerator: cpu
devices: 1
precision: 32-true
