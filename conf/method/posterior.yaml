name: posterior
budget: null
batch: 1
draws: 4000
emulate: true
guesses: null # first guesses in physical units, such as {k: 60}, or a list of them
starts: null # the least number of starts of the search
solves: null # the result.pt of an earlier run of the same model
