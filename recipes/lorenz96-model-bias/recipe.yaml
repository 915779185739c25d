title: Lorenz-96, learning its model's bias
model:
  name: lorenz96
background:
  from_model: {members: 20, start: warm}
twin:
  model: {name: lorenz96, parameters: {forcing_wave: 6.4}}
  spin_up: 500
observations:
  - name: all-sites
    simulate: {every: 1}
    error_std: 1
analysis:
  times: {start: 2000-01-01T06:00, end: 2002-01-20T00:00, every: 6h}   # 3,000 cycles
  window: [-6h, 0h]
  localization: {cutoff: 6, taper: box}
  inflation: {adaptive: true}
  model_bias: {method: dee_da_silva}
