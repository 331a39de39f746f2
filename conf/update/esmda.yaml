name: esmda
schedule: 8 # or coefficients, such as [9.333, 7, 4, 2]
localization: false
inflation: 1.0
