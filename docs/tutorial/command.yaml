problem:
  model:
    command: ["{python}", simulate.py, "{input}", "{inputs}", "{output}"]
    workers: 2
    timeout: 60
  priors:
    k: {distribution: lognormal, median: 30, scale: 1.0}
    ss: {distribution: lognormal, median: 1e-4, scale: 1.0}
  data:
    file: pumping.csv
    inputs: [time, distance]
    value: drawdown
  noise_std: 0.05
method: {name: local_pc, batch: 2, budget: 60}
update: tempered
