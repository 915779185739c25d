title: Analyses of files, stored in format 1
background: {files: members.nc}
observations:
  - {name: stations, files: stations.csv, error_std: 0.5}
analysis:
  times: [2020-01-01T00:00]
  window: [-3h, 3h]
  localization: {cutoff_km: 600}
output: {path: offline}
