title: Lorenz-96, by the LETKF and by the methods that came before it
model:
  name: lorenz96
background:
  from_model: {members: 20, start: warm}
twin:
  spin_up: 200
  yardsticks:
    - {method: ekf, variance_factor: 1.08}
    - {method: 3dvar, scale: 0.02}
    - {method: 4dvar, scale: 0.0005, windows: 12}
observations:
  - name: all-sites
    simulate: {every: 1}
    error_std: 1
analysis:
  times: {start: 2000-01-01T06:00, end: 2000-09-07T00:00, every: 6h}   # 1,000 cycles
  window: [-6h, 0h]
  filter: letkf
  localization: {cutoff: 35}
  inflation: {variance_factor: 1.04}
