# @package _global_
# The paper's Table 1.
defaults:
  - override /example: example1

repeats: 50
share_surrogate: true

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: direct,pc,pc6,ampc_loose,ampc
