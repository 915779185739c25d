title: A tracer's sources and sinks, found from 30 days of its concentration
model:
  name: quasigeostrophic
  parameters: {tracer: true}
background:
  from_model: {members: 20, start: warm}
twin:
  spin_up: 40
observations:
  - name: sondes
    simulate: {stations: 300}
    variable: streamfunction
    error_std: 1
    updates: [streamfunction, tracer]   # the flow says nothing about the flux
  - name: flasks
    simulate: {stations: 400}
    variable: tracer
    error_std: 0.2
    updates: [tracer, flux]
analysis:
  times: {start: 2000-01-01T12:00, end: 2000-01-31T00:00, every: 12h}
  window: [-12h, 0h]
  localization: {cutoff_km: 3000}
  inflation: {variance_factor: 1.1}
  parameters:
    flux: {start: 0, std: 0.3, length_km: 1200}
