title: "Quickstart: 16 days of a quasi-geostrophic atmosphere, from a cold start"
model:
  name: quasigeostrophic
background:
  from_model: {members: 20}
twin:
  spin_up: 16
observations:
  - name: sondes
    simulate: {stations: 150}
    error_std: 2
analysis:
  times: {start: 2000-01-01T00:00, end: 2000-01-16T12:00, every: 12h}
  window: [-12h, 0h]
  localization: {cutoff_km: 4000}
  inflation: {variance_factor: 1.1}
output:
  path: out/quickstart
