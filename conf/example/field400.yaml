# Example 3 with 400 modes, for method=posterior.
defaults:
  - example3
  - _self_

name: field400
field:
  modes: 400
# So rough a field leaves any affordable degree an error as large as the noise. The data therefore come from the model
# itself, and the noise is all that separates the two.
degree: 10
data_degree: ${.degree}
pc_degree: 1
