# Every key of a user's problem, with its default. docs/problem-file.md explains them.
defaults:
  - config
  - _self_
  - override example: null
  - override method: direct

checkpoint: true
problem:
  base: . # the folder that relative paths start from; a problem file's own folder
  pest: null # a PEST control file, in place of the model's command, the priors, the data and the noise
  model:
    function: null # file.py:name or package.module:name
    batched: false
    differentiable: false # a batched torch function whose gradients autograd may take
    batch_size: null
    constants: {} # one that is named like a prior fixes that parameter
    command: null
    folder: null # the model's files, which stand in each solve's folder
    input_file: parameters.txt # or a list of them
    output_file: output.txt # or a list of them
    output_columns: null # measured column: the program's column, by name or by number from 1
    interpolate: null # data column: the program's column
    column_by: null # a data column that names the program's column for each row
    drawdown: null # true, or {since, where}: an earlier value of the program's column minus this one
    change: null # the same with the opposite sign
    template: null # or a list of them
    grid: null # the program's own coarser grid, for which fields are averaged in blocks
    average: null # arithmetic, geometric or harmonic; the default is geometric for a log-normal field
    workers: 1
    slurm: null # true, or submitit's settings such as {partition: cpu, timeout_min: 30}: each solve is a Slurm job
    timeout: null
    fractional: null
  low_fidelity: null # a cheaper model: the keys of model that differ, and its cost in solves of model
  priors: {}
  data:
    file: null # or a list of them, each an experiment
    value: value # or a list of measured columns
    inputs: null
    labels: null # inputs that are text, though they look like numbers
    dates: null # inputs in which numbers stand for dates
    time_unit: null # gives the model dates and clock times as numbers
    time_origin: null
    places: null # the columns of each row's coordinates in a field, for localization
    split_by: null # a column: rows that share its value are one problem, and each is fitted alone
    sheet: null
    header: null
    decimal: null
    encoding: null
    date_order: null
  noise: null # kind, std, relative, jitter, correlation_time, times, groups, censored; or the four short keys below
  noise_std: null # a number, a column, "5%", estimate or a prior; or one of these for each measured column
  noise_cov: null # a file
  noise_model: normal # or lognormal, or student_t
  noise_dof: 4 # of student_t
  experiments: {} # name: its own model, data, noise_std, priors, forecast and candidates
  forecast: null # file, inputs, constants, solves, threshold
  candidates: null # file, inputs, constants, solves, noise_std, best, places
