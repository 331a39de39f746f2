# @package _global_
# The three examples over 20 truths that nobody selected.
defaults:
  - override /example: example1

figures: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      example: example1,example2,example3
      method: direct,pc,ampc
      example.truth_seed: range(100,120)
