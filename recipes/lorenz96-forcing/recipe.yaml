title: Lorenz-96, learning its forcing of 8 from a start at 6
model:
  name: lorenz96
background:
  from_model: {members: 20, start: warm}
twin:
  spin_up: 500
observations:
  - name: all-sites
    simulate: {every: 1}
    error_std: 1
analysis:
  times: {start: 2000-01-01T06:00, end: 2000-09-07T00:00, every: 6h}   # 1,000 cycles
  window: [-6h, 0h]
  localization: {cutoff: 6, taper: box}
  inflation: {variance_factor: 1.06}
  parameters:
    forcing: {start: 6, std: 1, min: 0}
