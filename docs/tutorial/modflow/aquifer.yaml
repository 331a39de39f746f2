problem:
  model:
    command: [mf6]
    folder: fine
    template: [k.tpl, recharge.tpl, storage.tpl]
    input_file: [k.txt, aq.rch, aq.sto]
    output_file: [heads.csv, river.csv]
    column_by: site
    interpolate: {time: time}
    drawdown: {where: {kind: drawdown}}
    change: {where: {kind: depletion}}
    workers: 2
  low_fidelity: {folder: coarse, grid: [12, 12], cost: 0.1}
  priors:
    k:
      distribution: field
      grid: [24, 24]
      spacing: 100
      raster: true
      median: 10
      scale: 1
      length: 600
      smoothness: 0.5
    recharge: {distribution: lognormal, median: 3e-4, scale: 0.3}
    ss: {distribution: lognormal, median: 1e-4, scale: 0.7}
  data: {file: obs.csv, inputs: [site, kind, time]}
  noise_std: sd
  forecast:
    inputs: {site: [wetland, river], kind: [drawdown, depletion], time: 4}
  candidates: {file: candidates.csv, places: [x, y], solves: 300}
