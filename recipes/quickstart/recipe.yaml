title: "Quickstart: a made-up atmosphere with a known truth"
background:
  catalog: demo-atmosphere
twin:
  truth_member: 0
observations:
  - name: sondes
    simulate: {stations: 400}
    variable: temperature
    error_std: 0.5
    withhold: {every: 5}
analysis:
  localization: {cutoff_km: 3500, vertical_cutoff_ln_p: 2.0}
output:
  path: out/quickstart
