name: uki
tolerance: 1e-3
max_iterations: 60
