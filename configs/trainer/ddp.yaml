defaults:
  - cpu
  - _self_

# On several nodes, set MASTER_ADDR, MASTER_PORT and NODE_RANK, or use torchrun or SLURM. A run can
# resume on another number of processes. From Python, Lightning runs your script again in each.
# For GPUs: trainer.accelerator=cuda trainer.devices=N
strategy: ddp
devices: 2
num_nodes: 1
