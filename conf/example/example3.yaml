# 22 Karhunen-Loeve modes of a log-normal field. example1.yaml explains the keys.
name: example3
field:
  name: karhunen_loeve
  modes: 22
  variance: 1.0
  length_scale: 0.5
order: 0.5
data_order: null
time_step: 0.01
degree: 6
data_degree: 10
amplitude: 100
sensors_per_side: 11
times: [0.25, 0.75, 1.0]
noise_std: 1e-2
differentiable: false

low_fidelity:
  degree: null
  time_step: null
  cost: null

truth: null
truth_seed: 31 # chosen by scripts/studies/choose_truth.py
truth_range: null

ensemble_size: 300
pc_degree: 2
ampc_degree: 1
ampc_tolerance: 1e-2
