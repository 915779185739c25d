title: SPEEDY with 24-hour cycles, after Harlim and Hunt (2007)
model:
  name: speedy
background:
  from_model: {members: 20}
twin:
  spin_up: 20   # 20 days
observations:   # 1,008 stations
  - &sondes
    name: u
    variable: u
    error_std: 1
    simulate: &network {every: 2, region: {latitude: [-77, 77]}, interval: 6h}
    updates: [u, v, t, q]   # ps has no level, so it would hear all eight
  - {<<: *sondes, name: v, variable: v}
  - {<<: *sondes, name: t, variable: t}
  - {<<: *sondes, name: q, variable: q, error_std: 0.0001}
  - {name: ps, variable: ps, error_std: 100, simulate: *network}
analysis:
  times: {start: 1982-01-02T00:00, end: 1982-01-31T00:00, every: 24h}
  window: [-24h, 0h]
  timing: 4d
  localization: {cutoff_km: 1300, vertical_cutoff_levels: 1}   # each level by itself
  inflation: {variance_factor: 1.4}
output:
  members: false
