# Get the data with `da-pipeline download weather-1903`. See docs/weather-1903.md.
title: The weather of 1903, from rescued barometer readings
background:
  files: data/pressure-1903/ncep_slp_daily_2001_2010.nc
  static: {members: 200, season: 30d}
observations:
  - name: barometers
    files: data/pressure-1903/dwr_1903.csv
    units: hPa
    error_std: 0.7
    representation_error: 0.09
    withhold:
      stations: [BREST, CUXHAVEN, LIVERPOOL, MALINHEAD, OXFORD, SHIELDS]
analysis:
  times: {start: 1903-01-01T07:00, end: 1903-12-31T19:00, every: 12h}
  window: [-150min, 90min]
  localization: {cutoff_km: 4000}
  inflation:    # for the small scales that daily means lack
    additive: {std: {slp: 3}, length_km: 350}
  screening: {buddy_sigmas: 4}
output:
  path: out/weather-1903
  means: [monthly, yearly]
  times_per_file: 73
