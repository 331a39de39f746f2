name: aldi
burn_in: 40
sampling_steps: 100
step_size: 0.15
max_iterations: null
