title: Yardsticks, stored in format 1
model: {name: lorenz96, parameters: {size: 8}}
background:
  from_model: {members: 4, start: warm}
twin:
  yardsticks: [{method: ekf}, {method: 4dvar, windows: 3, static: {from_model: 20}}]
observations:
  - {name: sites, simulate: {every: 2}, error_std: 1}
analysis:
  times: {start: 2000-01-01T06:00, end: 2000-01-01T12:00, every: 6h}
  window: [-6h, 0h]
  localization: {cutoff: 4}
output: {path: yardsticks, times_per_file: 2, report: false}
