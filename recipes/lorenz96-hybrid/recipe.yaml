title: Lorenz-96 with five members and every third site observed
model:
  name: lorenz96
background:
  from_model: {members: 5, start: warm}
twin:
  spin_up: 200
observations:
  - name: sparse
    simulate: {every: 3}
    error_std: 0.5
analysis:
  times: {start: 2000-01-01T06:00, end: 2000-10-27T00:00, every: 6h}   # 1,200 cycles
  window: [-6h, 0h]
  localization: {cutoff: 8}
  inflation: {variance_factor: 1.1}
  hybrid:
    static: {from_model: 100}
    scale: 0.02
    weight: 0.05
