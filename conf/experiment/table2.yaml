# @package _global_
# The paper's Table 2.
defaults:
  - override /example: example3

repeats: 50
share_surrogate: true

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: direct,pc,pc3,ampc
