# The recipe of this folder's products, with every default filled in.
title: Ensemble reanalysis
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
  estimate_error:
    growth: 1.03
  bias:
    by: source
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
    forcing: 7
  input: input.nc
  output: output.nc
  links: []
  retries: 0
twin:
  model:
    name: lorenz96
    parameters:
      size: 8
    input: input.nc
    output: output.nc
    links: []
    retries: 0
  spin_up: 0
  yardsticks:
  - method: 4dvar
    variance_factor: 1.0
    static:
      from_model: 30
    scale: 0.02
    windows: 2
analysis:
  times:
    start: 2000-01-01T06:00
    end: 2000-01-01T12:00
    every: 6h
  window: [-6h, 0d]
  filter: letkf
  localization:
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
  model_bias:
    method: low_dimensional
    gain: 0.01
    persistence: 1.0
    training:
      cycles: 12
    harmonics: 1
    modes: 1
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
  path: /tmp/project/trained
  times_per_file: 2
