problem:
  model:
    function: theis.py:drawdown
  priors:
    k: {distribution: lognormal, median: 30, scale: 1.0}
    ss: {distribution: lognormal, median: 1e-4, scale: 1.0}
  data:
    file: pumping.csv
    inputs: [time, distance]
    value: drawdown
  noise_std: estimate
  forecast:
    inputs: {time: 43200, distance: 300}
    threshold: 1.25
  candidates:
    inputs:
      time: [1440, 2880]
      distance: {from: 10, to: 310, step: 50}
    best: 2
