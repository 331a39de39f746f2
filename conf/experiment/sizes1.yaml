# @package _global_
# The paper's study of the ensemble size in Example 1.
defaults:
  - override /example: example1

repeats: 50
share_surrogate: true
figures: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: direct,pc,ampc_loose,ampc
      ensemble_size: 25,50,100,200,400
