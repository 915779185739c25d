# The recipe of this folder's products, with every default filled in.
title: Analyses of files, stored in format 1
seed: 0
background:
  files: [/project/members.nc]
  rename: {}
  units: {}
  coordinates: {}
  mask: []
  levels: {}
  staggered: {}
  grid_vectors: []
  allow_absent: false
  variables: [t]
observations:
- files: [/project/stations.csv]
  name: stations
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
analysis:
  times: ['2020-01-01T00:00']
  window: [-3h, 3h]
  filter: letkf
  localization:
    cutoff_km: 600.0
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
compute:
  jobs: {}
  chunks:
    lat: 3
    lon: 3
  scheduler: threads
  workers: 2
output:
  format: netcdf
  compression: 0
  members: true
  path: /project/offline
  times_per_file: 1
