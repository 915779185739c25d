title: Lorenz-96, learning its inflation and its observation errors
model:
  name: lorenz96
background:
  from_model: {members: 10, start: warm}
twin:
  spin_up: 1000
observations:
  - name: all-sites
    simulate: {every: 1, noise_std: 1}
    error_std: 2                      # four times the true variance
    estimate_error: {growth: 1.01}
analysis:
  times: {start: 2000-01-01T06:00, end: 2002-01-20T00:00, every: 6h}   # 3,000 cycles
  window: [-6h, 0h]
  localization: {cutoff: 6, taper: box}
  inflation:
    adaptive: {limits: [0.95, 1.2]}
