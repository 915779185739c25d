title: Lorenz-96, seen through a quantity like rain
model:
  name: lorenz96
background:
  from_model: {members: 20, start: warm}
twin:
  spin_up: 200
observations:
  - name: sondes
    simulate: {every: 4}
    error_std: 1
  - name: gauges
    simulate: {every: 1}
    variable: rain
    operator: {expression: "maximum(state - 3, 0) ** 2"}   # dry over half the time, and skewed
    error_std: 0.3
    precipitation:
      dry_below: 0.1
      relative_error: 0.5
      climatology: {from_model: 1000}
      min_raining_members: 5
analysis:
  times: {start: 2000-01-01T06:00, end: 2000-09-07T00:00, every: 6h}   # 1,000 cycles
  window: [-6h, 0h]
  localization: {cutoff: 8}
  inflation: {variance_factor: 1.15}
