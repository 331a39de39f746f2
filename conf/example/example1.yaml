# Nine radial-basis weights, with a truth far from the prior.
name: example1
field:
  name: radial_basis
  width: 0.15
  centers: null # {0.25, 0.5, 0.75} squared
order: 0.5 # estimate, or a distribution, makes it an unknown
data_order: null # the order that makes the data: null is order, or 0.5 if that is unknown
time_step: 0.01
degree: 6
data_degree: 10
amplitude: 50 # the paper prints 1; docs/paper.md says why that cannot be meant
sensors_per_side: 5
times: [0.25, 0.75, 1.0]
noise_std: 1e-3
differentiable: false # true lets method=posterior use the solver's gradients

# A cheaper solver for the methods that can use one. Set a lower degree, a longer time step, or both.
low_fidelity:
  degree: null
  time_step: null
  cost: null # of a solve, in fine solves; null counts the two solvers' work

# In standard-normal variables: here, the logarithms of the weights.
truth: [-2.46, 3.08, 1.37, 1.32, 0.62, -2.76, -2.60, -2.90, 2.56]
truth_seed: null # a number draws another truth, and its noise
truth_range: 4 # that draw is uniform within this; null draws from the prior

# The paper's settings, which are the defaults of ensemble_size, method.degree and method.tolerance.
ensemble_size: 100
pc_degree: 4
ampc_degree: 2
ampc_tolerance: 1e-3
