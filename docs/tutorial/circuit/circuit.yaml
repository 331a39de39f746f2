problem:
  model:
    command: [ngspice, -b, "{input}"]
    template: rlc.cir
    input_file: circuit.cir
    output_file: output.txt
    output_columns: {voltage: voltage, current: current}
    interpolate: {time: time}
    timeout: 60
  priors:
    R: {distribution: lognormal, median: 60, scale: 0.5}
    L: {distribution: lognormal, median: 8e-3, scale: 0.5}
    C: {distribution: lognormal, median: 400e-9, scale: 0.5}
  data:
    file: scope.csv
    value: [voltage, current]
  noise_std: estimate
