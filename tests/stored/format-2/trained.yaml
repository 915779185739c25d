model: {name: lorenz96, parameters: {size: 8, forcing: 7}}
background:
  from_model: {members: 4, start: warm}
twin:
  model: {name: lorenz96, parameters: {size: 8}}
  yardsticks: [{method: 4dvar, windows: 2, static: {from_model: 30}}]
observations:
  - {name: sites, simulate: {every: 2}, error_std: 1, estimate_error: true, bias: true}
  - {name: anchors, simulate: {every: 3}, error_std: 1, unbiased: true}
analysis:
  times: {start: 2000-01-01T06:00, end: 2000-01-01T12:00, every: 6h}
  window: [-6h, 0h]
  model_bias: {method: low_dimensional, training: {cycles: 12}, modes: 1}
output: {path: trained, times_per_file: 2, report: false}
