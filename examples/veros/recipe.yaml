# The ACC set-up of the ocean model Veros, as a twin experiment. See docs/own-models.md.
title: Veros, in a channel
model:
  command: [veros, run, "{recipe_folder}/acc/acc.py", -s, runlen, "{seconds}",
            -s, restart_input_filename, "{input}", -s, restart_output_filename, "{output}"]
  input: start.h5
  output: end.h5
background:
  files: first.h5
  group: core
  dimensions:
    temp: [xt, yt, zt, timesteps]
  ghost_cells: {xt: 2, yt: 2}
  time_levels: {dimension: timesteps, current: tau}
  grid_file: acc.snapshot.nc
  variables: [temp]
  units: {temp: degC}
  mask: {where: temp != 0}
  periodic: xt
  perturb: {members: 13, std: {temp: 0.5}, length_km: 1500, length_levels: 4}
twin: {truth_member: 0, spin_up: 2}
observations:
  - name: floats
    variable: temp
    simulate: {stations: 60, levels: [-26, -182, -646, -1430]}
    error_std: 0.1
analysis:
  times: {start: 2000-01-01, end: 2000-01-31, every: 5d}
  window: [-5d, 0h]
  localization: {cutoff_km: 2500}
  inflation: {rtps: 0.5}
forecasts: {lead: 5d}
