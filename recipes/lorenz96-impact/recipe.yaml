title: Lorenz-96 with one bad station, after Liu and Kalnay (2008)
model:
  name: lorenz96
background:
  from_model: {members: 40, start: warm, spread: 0.02}
twin:
  spin_up: 100
observations:
  - name: all-sites
    simulate:
      every: 1
      faulty: {11: {noise_std: 0.8}}
    error_std: 0.2
analysis:
  times: {start: 2000-01-01T06:00, end: 2001-05-15T00:00, every: 6h}   # 2,000 cycles
  window: [-6h, 0h]
  inflation: {variance_factor: 1.1}
  impact: {lead: 24h}   # add `proactive_qc: true` to act on it
