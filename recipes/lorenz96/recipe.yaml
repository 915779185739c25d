title: Lorenz-96, with the settings of DAPPER's LETKF
model:
  name: lorenz96
background:
  from_model: {members: 7, start: warm}
twin:
  spin_up: 200
observations:
  - name: all-sites
    simulate: {every: 1}
    error_std: 1
analysis:
  times: {start: 2000-01-01T06:00, end: 2001-05-15T00:00, every: 6h}   # 2,000 cycles
  window: [-6h, 0h]
  localization: {cutoff: 14.6}
  inflation: {variance_factor: 1.08}
  rotate: true
