# @package _global_
# Parallel jobs on this machine. Needs the joblib extra.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: ${eki.parallel_jobs:${threads},${device}}
    batch_size: 1
