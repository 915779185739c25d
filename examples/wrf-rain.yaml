title: 24-hour rain over the western United States
background:
  files: data/wrf-rain/arw-{member}.nc
observations:
  - name: gauges
    files: data/wrf-rain/precip24_2010010112.csv
    variable: tp
    units: mm
    error_std: 2
    withhold: {every: 5}
analysis:
  localization: {cutoff_km: 120}
  bounds:
    tp: {min: 0}
