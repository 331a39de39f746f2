name: tempered
square_root: true
max_iterations: 100
localization: false # needs square_root=false
inflation: 1.0
