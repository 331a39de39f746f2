name: posterior
budget: null
batch: 1
draws: 4000
emulate: true
solves: null # the result.pt of an earlier run of the same model
