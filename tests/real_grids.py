"""The model states of the real data, each with its positions and heights worked out by hand."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr


def smooth(latitude, longitude, waves):
    latitude, longitude = np.radians(latitude), np.radians(longitude)
    return np.sin(waves * np.sin(latitude)) + np.cos(
        waves * np.cos(latitude) * np.sin(longitude + 1)
    )


def unrotated(state):
    """From a rotated pole's grid, by spherical trigonometry."""
    mapping = state.rotated_latitude_longitude.attrs
    pole = np.radians(mapping["grid_north_pole_latitude"])
    y, x = (np.radians(state[name].astype(float)) for name in ("grid_latitude", "grid_longitude"))
    latitude = np.arcsin(np.sin(pole) * np.sin(y) + np.cos(pole) * np.cos(y) * np.cos(x))
    east = np.arctan2(
        np.cos(y) * np.sin(x), np.sin(pole) * np.cos(y) * np.cos(x) - np.cos(pole) * np.sin(y)
    )
    return np.degrees(latitude), np.degrees(east) + mapping["grid_north_pole_longitude"] - 180


def named(latitude, longitude):
    return lambda state: (state[latitude], state[longitude])


def between(values, dim, new_dim):
    """Half a step on, where ROMS has its u. The last point is unknown."""
    values = xr.DataArray(values.values, dims=values.dims)
    return ((values + values.shift({dim: -1})) / 2).rename({"eta_rho": "eta_u", dim: new_dim})


def roms_depth(state):
    stretched = (state.hc * state.s_rho + state.h * state.Cs_r) / (state.hc + state.h)
    return -(state.zeta + (state.zeta + state.h) * stretched)


@dataclass
class Case:
    file: str
    variable: str
    positions: Callable
    column: str | None = None
    heights: Callable | None = None
    layout: dict = field(default_factory=dict)
    select: dict = field(default_factory=dict)
    sea: Callable | None = None


WRF = {"catalog": "wrf", "times": ["2005-08-28T15:00"]}
CASES = {
    "a1b": Case(
        "A1B_north_america.nc",
        "air_temperature",
        named("latitude", "longitude"),
        select={"time": [0]},
    ),
    "era5": Case("era5_1995-07-14T12.nc", "t2m", named("latitude", "longitude")),
    "lambert": Case("test_lcc.nc", "tas", named("lat", "lon"), select={"time": [0]}),
    "rotated": Case("rotated_pole.nc", "air_pressure_at_sea_level", unrotated),
    "hybrid-height": Case(
        "hybrid_height.nc",
        "air_potential_temperature",
        unrotated,
        "height_m",
        lambda s: s.level_height + s.sigma * s.surface_altitude,
    ),
    "nemo": Case("nemo_1m_20150101-20150201_grid-T.nc", "tos", named("nav_lat", "nav_lon")),
    "orca2": Case(
        "orca2_votemper.nc", "votemper", named("nav_lat", "nav_lon"), layout={"catalog": "nemo"}
    ),
    "cam": Case(
        "vinth2p.nc",
        "T",
        named("lat", "lon"),
        "pressure_pa",
        lambda s: s.hyam * 1e5 + s.hybm * s.PS,
        {"catalog": "cam"},
        {"time": [0]},
    ),
    "wrf": Case(
        "mercator_sample.nc",
        "T",
        named("XLAT", "XLONG"),
        "pressure_pa",
        lambda s: s.P + s.PB,
        WRF,
        {"Time": [1]},
    ),
    "wrf-staggered": Case(
        "mercator_sample.nc",
        "U",
        named("XLAT_U", "XLONG_U"),
        "pressure_pa",
        lambda s: (
            xr.DataArray(
                np.pad((s.P + s.PB).values, [(0, 0)] * 3 + [(1, 1)], "edge"), dims=s.U.dims
            )
            .rolling(west_east_stag=2)
            .mean()[..., 1:]
        ),
        WRF,
        {"Time": [1]},
    ),
    "roms": Case(
        "Nordic_subset.nc",
        "temp",
        named("lat_rho", "lon_rho"),
        "depth_m",
        roms_depth,
        {"catalog": "roms"},
        {"ocean_time": [0]},
        lambda s: s.mask_rho > 0.5,
    ),
    "roms-staggered": Case(
        "Nordic_subset.nc",
        "ubar",
        lambda s: [between(s[one], "xi_rho", "xi_u") for one in ("lat_rho", "lon_rho")],
        layout={"catalog": "roms", "grid_vectors": []},
        select={"ocean_time": [0]},
        sea=lambda s: s.mask_u > 0.5,
    ),
    "icon": Case(
        "triangular_grid_ICON.nc",
        "S",
        lambda s: (np.degrees(s.clat), np.degrees(s.clon)),
        "depth_m",
        lambda s: s.depth,
        {"catalog": "icon"},
        sea=lambda s: s.wet_c > 0.5,
    ),
    "fesom": Case(
        "temp.fesom.1948.nc",
        "temp",
        named("mesh_lat", "mesh_lon"),
        "depth_m",
        lambda s: s.nz1,
        {"catalog": "fesom"},
        sea=lambda s: s.temp != 0,
    ),
}


def load(case, folder):
    """The state, the layout that reads it, and places as arrays of its field's shape."""
    state = xr.load_dataset(folder / "grids" / case.file, decode_times=False).isel(case.select)
    layout, known = dict(case.layout), state
    if "fesom" in case.file:
        layout["grid_file"] = str(folder / "grids/fesom.mesh.diag.nc")
        with xr.open_dataset(layout["grid_file"]) as mesh:
            known = state.assign(
                mesh_lat=mesh.lat.variable.load(), mesh_lon=mesh.lon.variable.load()
            )
    own = state[case.variable]

    def shaped(values):
        return values.variable.set_dims(dict(own.sizes)).values.astype(float)

    latitude, longitude = map(shaped, case.positions(known))
    heights = shaped(case.heights(known)) if case.heights else np.zeros(own.shape)
    sea = np.isfinite(own.values) & (shaped(case.sea(known)) > 0 if case.sea else True)
    return state, layout, latitude, longitude, heights, sea
