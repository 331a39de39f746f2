problem:
  model:
    function: hantush.py:drawdown
  priors:
    k: {distribution: lognormal, median: 30, scale: 1.0}
    ss: {distribution: lognormal, median: 1e-4, scale: 1.0}
    c: {distribution: lognormal, median: 500, scale: 1.0}
  data:
    file: pumping.csv
    inputs: [time, distance]
    value: drawdown
  noise_std: estimate
