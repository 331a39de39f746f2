# Every key of a user's problem, with its default. docs/own-problem.md explains them.
defaults:
  - config
  - _self_
  - override example: null
  - override method: direct

checkpoint: true
problem:
  base: . # the folder that relative paths start from; a problem file's own folder
  model:
    function: null # file.py:name or package.module:name
    batched: false
    batch_size: null
    constants: {}
    command: null
    input_file: parameters.txt
    output_file: output.txt
    template: null
    workers: 1
    timeout: null
    fractional: null
  priors: {}
  data:
    file: null
    value: value
    inputs: null
    header: null
    decimal: null
    encoding: null
  noise_std: null # a number, or a column of the data file
  noise_cov: null # a file
