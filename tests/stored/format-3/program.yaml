model:
  command: ['{python}', '{recipe_folder}/model.py', a.nc, b.nc, c.nc, d.nc]
  input: [a.nc, b.nc]
  output: [c.nc, d.nc]
background: {files: ['m{member}.nc', 'clock{member}.nc'], variables: u}
observations:
  - {name: table, files: table.csv, error_std: 0.5}
analysis:
  times: {start: 2000-01-01T06:00, end: 2000-01-01T12:00, every: 6h}
  window: [-6h, 0h]
forecasts: {lead: 12h}
output: {path: program, times_per_file: 2, report: false}
