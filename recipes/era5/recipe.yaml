title: One ERA5 member as the truth for the other nine
background:
  catalog: era5-members
twin:
  truth_member: 1   # member 0 is the unperturbed control, so no fair draw
observations:
  - name: temperatures
    simulate: {stations: 2000, levels: [500]}
    variable: t
    error_std: 0.2
analysis:
  localization: {cutoff_km: 600}
