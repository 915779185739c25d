title: A cycled twin, stored in format 1
model: {name: lorenz96, parameters: {size: 8}}
background:
  from_model: {members: 4, start: warm}
twin: {}
observations:
  - {name: sites, simulate: {every: 2}, error_std: 1}
analysis:
  times: {start: 2000-01-01T06:00, end: 2000-01-01T12:00, every: 6h}
  window: [-6h, 0h]
  localization: {cutoff: 4}
  inflation: {variance_factor: 1.1}
  smoother: true
output: {path: twin, times_per_file: 2}
