model: {python: 'model.py:forecast'}
background: {files: 'm{member}.nc', variables: u}
observations:
  - {name: table, files: table.csv, error_std: 0.5}
analysis:
  times: {start: 2000-01-01T06:00, end: 2000-01-01T12:00, every: 6h}
  window: [-6h, 0h]
forecasts: {lead: 12h}
output: {path: function, times_per_file: 2, report: false}
