title: Pacific Northwest 2 m temperature
background:
  files: data/uwme/background_2004012700.nc
observations:
  - name: stations
    files: data/uwme/obs_2004012700.csv
    variable: t2m
    columns: {value: observation}
    error_std: 1.5
    withhold: {every: 5}
analysis:
  localization: {cutoff_km: 150}
  inflation: {variance_factor: 4}
