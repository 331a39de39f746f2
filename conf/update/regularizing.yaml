name: regularizing
damping: 0.7
discrepancy_factor: null # 1 / damping; for measured data, at most what the chi-squared law allows
initial_regularization: 1.0
max_iterations: 30
localization: false
inflation: 1.0
