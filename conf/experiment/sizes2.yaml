# @package _global_
# The paper's study of the ensemble size in Example 2.
defaults:
  - override /example: example2

repeats: 50
share_surrogate: true
figures: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: direct,pc,ampc
      ensemble_size: 25,50,100,200,400
