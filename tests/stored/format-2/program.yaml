model: {command: ['{python}', '{recipe_folder}/model.py', '{input}', '{output}']}
background: {files: 'm{member}.nc', variables: u}
observations:
  - {files: table.csv, error_std: 0.5}
analysis:
  times: {start: 2000-01-01T06:00, end: 2000-01-01T12:00, every: 6h}
  window: [-6h, 0h]
  inflation: {rtps: 0.5}
output: {path: program, times_per_file: 2, report: false}
