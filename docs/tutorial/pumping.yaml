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
    inputs:
      time: {from: 60, to: 2880, step: 60}
