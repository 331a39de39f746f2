# @package _global_
# The three examples with the source as the paper prints it.
defaults:
  - override /example: example1

repeats: 50
share_surrogate: true
example:
  amplitude: 1

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      example: example1,example2,example3
      method: direct,pc,ampc
