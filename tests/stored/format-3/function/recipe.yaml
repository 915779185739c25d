# The recipe of this folder's products, with every default filled in.
title: Ensemble reanalysis
seed: 0
background:
  files: ['/tmp/project/m{member}.nc']
  variables: [u]
  dimensions: {}
  ghost_cells: {}
  rename: {}
  units: {}
  attributes: {}
  select: {}
  modulo: {}
  coordinates: {}
  mask: []
  levels: {}
  interpolation: linear
  staggered: {}
  grid_vectors: []
  lagged: false
  allow_absent: false
observations:
- files: [/tmp/project/table.csv]
  name: table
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
  error_std: 0.5
  use: assimilate
  unbiased: false
model:
  python: /tmp/project/model.py:forecast
  parameters: {}
  batched: false
  input: input.nc
  output: output.nc
  links: []
  templates: []
  perturb: {}
  output_only: {}
  retries: 0
  on_failure: stop
  failure_limit: 0.5
analysis:
  times:
    start: 2000-01-01T06:00
    end: 2000-01-01T12:00
    every: 6h
  window: [-6h, 0d]
  filter: letkf
  localization:
    taper: gaspari_cohn
    fields: {}
  inflation:
    variance_factor: 1.0
    where: everywhere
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
forecasts:
  lead: 12h
  write: false
compute:
  jobs: {}
  chunks:
    site: 5
  scheduler: threads
  workers: 2
output:
  format: netcdf
  compression: 0
  members: true
  influence: true
  report: false
  path: /tmp/project/function
  times_per_file: 2
