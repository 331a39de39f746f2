# Example 1 with a truth from the prior.
defaults:
  - example1
  - _self_

name: example2
truth: [0.04, 1.91, -0.23, 0.35, 1.32, 0.37, 0.38, 0.30, 0.75]
truth_range: null
