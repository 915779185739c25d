# HYMOD and the catchment that comes with spotpy. See docs/own-models.md.
title: HYMOD through 2013
model:
  python: model.py:forecast
  # These fit the years 2014 to 2016 best.
  parameters: {cmax: 197.5, bexp: 0.105, alpha: 0.289, slow_rate: 0.0591, quick_rate: 0.537}
  forcing:
    files: hymod_input.csv
    time_format: "%d.%m.%Y"
    rename: {"rainfall[mm]": rain, "TURC [mm d-1]": evaporation}
  perturb:
    rain: {lognormal_std: 0.5}
  output_only:
    discharge: {units: l s-1}
background:
  # The stores at the end of 2012, after a year from empty.
  state: {soil: 177, slow: 17.2, quick1: 0.09, quick2: 0.24, quick3: 0.4}
  perturb:
    members: 30
    lognormal_std: {soil: 0.1, slow: 0.3}
observations:
  - name: gauge
    files: hymod_input.csv
    time_format: "%d.%m.%Y"
    columns: {value: "Discharge[ls-1]"}
    variable: discharge
    units: l s-1
    relative_error: 0.05
    error_std: 0.1
analysis:
  times: {start: 2012-12-31, end: 2013-12-31, every: 1d}
  window: [-1d, 0h]
  inflation: {rtps: 0.7}
  bounds:
    soil: {min: 0, max: 178.7}
    slow: {min: 0}
    quick1: {min: 0}
    quick2: {min: 0}
    quick3: {min: 0}
    discharge: {min: 0}
forecasts: {lead: 5d}
