title: Forty years of annual temperature from 40 pseudo-proxies and a static ensemble
background:
  files: data/grids/A1B_north_america.nc
  static: {end: 1959-12-30, members: 60}
twin: {}
observations:
  - name: proxies
    simulate: {stations: 40}
    error_std: 1.0
analysis:
  times: {start: 1960-06-01, end: 1999-06-01, every: 1y}
  localization: {cutoff_km: 6000}
