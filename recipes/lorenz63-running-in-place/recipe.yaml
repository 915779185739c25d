title: Lorenz-63 with a long window and running in place
model:
  name: lorenz63
background:
  from_model: {members: 3, start: warm}
twin:
  spin_up: 100
observations:
  - name: xyz
    simulate: {every: 1}
    error_std: 1.4142135623730951   # a variance of 2
analysis:
  times: {start: 2000-01-02T01:00, end: 2002-11-07T16:00, every: 25h}   # 1,000 cycles of 25 steps
  window: [-25h, 0h]
  inflation: {variance_factor: 1.22}
  running_in_place: {max_passes: 5, min_gain: 0.001}
