# @package _global_
# The Slurm route tried out on this machine. It starts all jobs at once, so keep the sweep small.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  mode: MULTIRUN
