title: A run that learns, stored in format 1
model: {name: lorenz96, parameters: {size: 8}}
background:
  from_model: {members: 4, start: warm}
twin: {}
observations:
  - {name: sites, simulate: {every: 2, bias: 1}, error_std: 1, estimate_error: true, bias: {by: station}}
  - {name: anchors, simulate: {every: 3}, error_std: 1, unbiased: true}
analysis:
  times: {start: 2000-01-01T06:00, end: 2000-01-01T12:00, every: 6h}
  window: [-6h, 0h]
  localization: {cutoff: 4}
  inflation: {adaptive: {field: true}}
  model_bias: {method: simplified}
  parameters: {forcing: {start: 7, std: 1}}
output: {path: learning, times_per_file: 2, report: false}
