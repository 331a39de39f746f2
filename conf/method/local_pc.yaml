name: local_pc
tolerance: 0.08
budget: null # the most true solves
batch: 1 # solves asked for at once; set it to the number of workers
solves: null # an earlier local_pc run's result.pt
