# Layouts of models whose files do not follow CF. A recipe adds its own `files`:
#
#     background: {catalog: wrf, files: "members/*/wrfout_d01_*"}
#
# For another model, copy the nearest entry into a catalog of your own. `signature` lists names
# that all of the model's files have, by which `da-pipeline init` proposes the entry.

wrf:
  signature: [Times, west_east, south_north]
  allow_absent: true
  # For heights instead, give both dimensions {height: (PH + PHB) / 9.81}.
  levels:
    bottom_top: {pressure: P + PB}
    bottom_top_stag: {pressure: P + PB}
  staggered:
    west_east_stag: {of: west_east, offset: -0.5}
    south_north_stag: {of: south_north, offset: -0.5}
  grid_vectors: [[U, V], [U10, V10]]

roms:
  signature: [eta_rho, xi_rho]
  allow_absent: true
  staggered:
    xi_u: {of: xi_rho, offset: 0.5}
    eta_u: {of: eta_rho, offset: 0}
    xi_v: {of: xi_rho, offset: 0}
    eta_v: {of: eta_rho, offset: 0.5}
    xi_psi: {of: xi_rho, offset: 0.5}
    eta_psi: {of: eta_rho, offset: 0.5}
  mask:
    - {variable: mask_rho, keep: 1}
    - {variable: mask_u, keep: 1}
    - {variable: mask_v, keep: 1}
  grid_vectors: [[u, v], [ubar, vbar], [uice, vice]]

nemo:
  # Restart files hold zeros on land: add `grid_file: mesh_mask.nc`. NEMO's U and V files call
  # their dimensions as its T files do, so analyse the T points' fields.
  signature: [nav_lat, nav_lon]
  allow_absent: true
  units: {nav_lev: m}
  levels:
    nav_lev: {depth: nav_lev}
  mask:
    - {variable: tmask, keep: 1}

cam:
  signature: [hyam, hybm, PS]
  allow_absent: true
  levels:
    lev: {pressure: hyam * 100000 + hybm * PS}
    ilev: {pressure: hyai * 100000 + hybi * PS}

icon:
  # If the members' files have no `clat` and `clon`, add ICON's grid as `grid_file`.
  signature: [ncells]
  allow_absent: true
  levels:
    height: {pressure: pres}
  mask:
    - {variable: wet_c, keep: 1}

fesom:
  # Add `grid_file: fesom.mesh.diag.nc`. Below the floor, FESOM writes zeros.
  signature: [nod2]
  allow_absent: true
  mask:
    - {where: nz1 < abs(zbar_n_bottom)}
    - {where: nz1 < abs(zbar_e_bottom)}

mom6:
  # Add `grid_file: ocean_static.nc`, since the files' own axes are nominal on a tripolar grid.
  signature: [xh, yh]
  allow_absent: true
  levels:
    zl: {thickness: h}
    Layer: {thickness: h}
  grid_vectors: [[u, v], [uo, vo], [ssu, ssv]]

hycom:
  # For files on the model's own layers. Those on fixed depths need no entry.
  signature: [MT, Layer]
  allow_absent: true
  levels:
    Layer: {thickness: layer_thickness}
    lev: {thickness: h}

mitgcm:
  # MITgcm writes zeros on land. If the members' files have no `hFacC`, add a `grid_file`.
  signature: [hFacC]
  allow_absent: true
  mask:
    - {where: hFacC > 0}
    - {where: hFacW > 0}
    - {where: hFacS > 0}
  grid_vectors: [[U, V], [UVEL, VVEL]]

schism:
  # Name each member's `out2d` and `zCoordinates` files beside those of its fields.
  signature: [nSCHISM_hgrid_node]
  allow_absent: true
  levels:
    nSCHISM_vgrid_layers: {depth: -zCoordinates}

cice:
  # Restart files have no positions: add the model's grid as `grid_file`.
  signature: [aicen]
  allow_absent: true
  units: {tlat: radians, tlon: radians, ulat: radians, ulon: radians}
  categories: [ncat, nc]
  surface: ["*"]
  grid_vectors: [[uvel, vvel]]

fv3:
  # For history files. Add the static files, as in `grid_file: atmos_static.tile{tile}.nc`.
  signature: [pfull, grid_xt]
  allow_absent: true
  levels:
    pfull: {pressure: pk + bk * ps}

mpas:
  signature: [latCell, nCells]
  allow_absent: true
  units:
    {latCell: rad, lonCell: rad, latEdge: rad, lonEdge: rad, latVertex: rad, lonVertex: rad}
  levels:
    nVertLevels: {height: zgrid}
    nVertLevelsP1: {height: zgrid}

clm:
  signature: [levgrnd]
  allow_absent: true
  attributes:
    levgrnd: {positive: down}
    levsoi: {positive: down}
    levlak: {positive: down}
  categories: [natpft, cft, ltype, numrad]
  point_weights: [pfts1d_wtgcell, cols1d_wtgcell, land1d_wtgcell]

nwm:
  # The river reaches of WRF-Hydro and the National Water Model.
  signature: [feature_id, streamflow]
  interpolation: nearest
