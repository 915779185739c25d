# The recipe of this folder's products, with every default filled in.
title: A run that learns, stored in format 1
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
    bias: 1.0
    every: 2
    region: {}
    faulty: {}
  estimate_error:
    growth: 1.03
  bias:
    by: station
    predictors: []
    memory: 200.0
  unbiased: false
- name: anchors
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
    every: 3
    region: {}
    faulty: {}
  unbiased: true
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
  yardsticks: []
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
    adaptive:
      method: omb2
      field: true
      growth: 1.03
  weights_every: 1
  rotate: false
  bounds: {}
  timing: 4d
  screening:
    allow_large_offset: false
  smoother: false
  incremental_update: false
  model_bias:
    method: simplified
    gain: 0.01
    persistence: 1.0
    harmonics: 1
    modes: 0
  parameters:
    forcing:
      start: 7.0
      std: 1.0
      variance_factor: 1.0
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
  path: /tmp/project/learning
  times_per_file: 2
