# @package _global_
# The paper's comparison on Example 2.
defaults:
  - override /example: example2

repeats: 50
share_surrogate: true

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: direct,pc,pc6,ampc
