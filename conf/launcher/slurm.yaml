# @package _global_
# One Slurm job for each job of the sweep, or for a single run. Needs the slurm extra.
defaults:
  - override /hydra/launcher: submitit_slurm

checkpoint: true

hydra:
  mode: MULTIRUN # without it Hydra ignores the launcher, and runs on the login node
  launcher:
    cpus_per_task: ${eki.cores:} # threads times problem.model.workers
    gpus_per_node: ${eki.gpus:} # one with device=cuda, and otherwise none
    mem_gb: 8
    timeout_min: 120
    max_num_timeout: ${eki.requeues:20} # requeues at the time limit, if there are checkpoints
