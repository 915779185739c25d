# The recipe of this folder's products, with every default filled in.
title: Yardsticks, stored in format 1
seed: 0
background:
  rename: {}
  units: {}
  coordinates: {}
  mask: []
  levels: {}
  staggered: {}
  grid_vectors: []
  allow_absent: false
  from_model:
    members: 4
    start: warm
observations:
- name: sites
  variables: {}
  columns: {}
  constants: {}
  missing_values:
  - -999.0
  - -999.9
  - -9999.0
  - -9999.9
  - -32767.0
  - -99999.0
  - -888888.0
  - 1.0e+20
  - 1.0e+30
  - 1.0e+35
  error_std: 1.0
  use: assimilate
  simulate:
    every: 2
    region: {}
    faulty: {}
  unbiased: false
model:
  name: lorenz96
  parameters:
    size: 8
  input: input.nc
  output: output.nc
  links: []
  retries: 0
twin:
  spin_up: 0
  yardsticks:
  - method: ekf
    variance_factor: 1.0
    scale: 0.02
    windows: 1
  - method: 4dvar
    variance_factor: 1.0
    static:
      from_model: 20
    scale: 0.02
    windows: 3
analysis:
  times:
    start: 2000-01-01T06:00
    end: 2000-01-01T12:00
    every: 6h
  window: [-6h, 0d]
  filter: letkf
  localization:
    cutoff: 4.0
    taper: gaspari_cohn
  inflation:
    variance_factor: 1.0
    rtpp: 0.0
    rtps: 0.0
  weights_every: 1
  rotate: false
  bounds: {}
  timing: 4d
  screening:
    allow_large_offset: false
  smoother: false
  incremental_update: false
  parameters: {}
compute:
  jobs: {}
  chunks:
    site: 8
  scheduler: threads
  workers: 2
output:
  format: netcdf
  compression: 0
  members: true
  influence: true
  report: false
  path: /tmp/project/yardsticks
  times_per_file: 2
