title: Lorenz-96, learning which stations are biased
model:
  name: lorenz96
background:
  from_model: {members: 20, start: warm}
twin:
  spin_up: 500
observations:
  - name: stations
    simulate:
      every: 1
      faulty: {11: {bias: 1.5}, 30: {bias: -1}}
    error_std: 1
    bias: {by: station, memory: 1000}
  - name: anchors
    simulate: {every: 4}
    error_std: 1
    unbiased: true
analysis:
  times: {start: 2000-01-01T06:00, end: 2002-01-20T00:00, every: 6h}   # 3,000 cycles
  window: [-6h, 0h]
  localization: {cutoff: 6, taper: box}
  inflation: {variance_factor: 1.06}
