title: Lorenz-96 with half its ring unobserved, but for one targeted observation
model:
  name: lorenz96
background:
  from_model: {members: 20, start: warm}
twin:
  spin_up: 200
observations:
  - name: land
    simulate: {every: 1, region: {site: [20, 39]}}
    error_std: 0.2
  - name: aircraft
    simulate: {every: 1, region: {site: [0, 19]}}
    error_std: 0.2
    target: {count: 1}
analysis:
  times: {start: 2000-01-01T06:00, end: 2000-10-27T00:00, every: 6h}   # 1,200 cycles
  window: [-6h, 0h]
  localization: {cutoff: 14}
  inflation: {rtps: 0.3}
