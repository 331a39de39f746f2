problem:
  model:
    function: populations.py:populations
    constants: {start: 1900}
  priors:
    alpha: {distribution: truncated_normal, loc: 1, scale: 0.5, low: 0}
    beta: {distribution: truncated_normal, loc: 0.05, scale: 0.05, low: 0}
    gamma: {distribution: truncated_normal, loc: 1, scale: 0.5, low: 0}
    delta: {distribution: truncated_normal, loc: 0.05, scale: 0.05, low: 0}
    hare0: {distribution: lognormal, median: 10, scale: 1}
    lynx0: {distribution: lognormal, median: 10, scale: 1}
  data:
    file: lynx_hare.csv
    inputs: [year]
    value: [hare, lynx]
  noise_model: lognormal
  noise_std: {distribution: lognormal, loc: -1, scale: 1}
  forecast:
    inputs:
      year: {from: 1900, to: 1925, step: 0.25}
