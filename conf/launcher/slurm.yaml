# @package _global_
# One Slurm job for each job of the sweep. Needs the slurm extra.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    cpus_per_task: ${threads}
    gpus_per_node: 1 # null for a partition without GPUs
    mem_gb: 8
    timeout_min: 120
