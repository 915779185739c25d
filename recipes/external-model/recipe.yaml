title: Cycling a stand-alone program through its own restart files
model:
  command: ["{python}", "{recipe_folder}/model.py", run, "{input}", "{output}", "{hours}"]
  time_limit: 1min
  retries: 1
background:
  files: "{recipe_folder}/restarts/{member}.nc"
  periodic: [site]
twin:
  truth_member: 0
  spin_up: 8
observations:
  - name: all-sites
    simulate: {every: 1}
    error_std: 0.5
analysis:
  times: {start: 2000-01-01T06:00, end: 2000-01-05T00:00, every: 6h}
  window: [-6h, 0h]
  localization: {cutoff: 6}
  inflation: {variance_factor: 1.3}
