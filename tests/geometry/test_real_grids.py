from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from tests import textbook
from tests.real_grids import CASES, load, smooth
from tests.samples import assert_products_follow_cf, cli, read, statuses, write_recipe

# xarray has its doubts about the real files as the tests open and save them.
pytestmark = pytest.mark.filterwarnings(
    "ignore::xarray.SerializationWarning", "ignore::RuntimeWarning:xarray"
)
OFFSETS = np.array([-1.0, 0.0, 1.0])


def members_of(state, name, values):
    """Three members that differ by the same amount everywhere."""
    own = state[name]
    variable = xr.Variable(("member", *own.dims), np.add.outer(OFFSETS, values), own.attrs)
    variable.encoding = {key: own.encoding[key] for key in ("coordinates",) if key in own.encoding}
    return state.assign({name: variable})


def extent_km(latitude, longitude):
    known = np.isfinite(latitude)
    return np.nanmax(
        textbook.haversine_km(latitude[known][0], longitude[known][0], latitude, longitude)
    )


def upward(case, heights):
    return np.log(heights) if case.column == "pressure_pa" else heights / 500


@pytest.mark.parametrize("name", CASES)
def test_h_of_a_smooth_field(data, name):
    case, random = CASES[name], np.random.default_rng(0)
    state, layout, latitude, longitude, heights, sea = load(case, data)
    extent = extent_km(latitude, longitude)
    waves = 10000 / extent
    if name == "wrf-staggered":
        layout["grid_vectors"] = []
    background = members_of(
        state,
        case.variable,
        np.where(
            sea,
            smooth(latitude, longitude, waves) + upward(case, heights),
            np.nan if not case.sea else 0,
        ),
    )

    chosen = random.choice(
        np.flatnonzero(sea & np.isfinite(latitude) & (np.abs(latitude) < 89)), 400
    )
    lat, lon, height = (one.ravel()[chosen] for one in (latitude, longitude, heights))
    step = np.degrees(extent / 6371) / 400
    table = pd.DataFrame(
        {
            "lat": lat + step * random.uniform(-1, 1, 400),
            "lon": lon + step * random.uniform(-1, 1, 400),
            "value": 0.0,
        }
    )
    table["lon"] %= 360
    if case.column:
        table[case.column] = height = height * random.uniform(0.97, 1.03, 400)
    source = {"data": table, "use": "monitor", "variable": case.variable}
    for one in (
        background,
        background.chunk(
            {dim: -(-size // 2) for dim, size in background[case.variable].sizes.items()}
        ),
    ):
        feedback = dap.assimilate(
            one, source, layout=layout | {"variables": [case.variable]}
        ).feedback
        errors = np.abs(
            feedback.background.values - smooth(table.lat, table.lon, waves) - upward(case, height)
        )
        assert statuses(feedback).count("monitored") > 200
        # The field spans about 2. At a coast, H may have to take one corner's value for the cell's.
        assert np.nanpercentile(errors, 75) < 5e-4
        assert np.nanmax(errors) < 0.1


def assert_the_map_peaks_at(lat, lon, cutoff, name):
    (drawn,) = dap.figures("out")[f"{name}_increment"].axes[0].images
    west, east, south, north = drawn.get_extent()
    pixels = drawn.get_array()
    y, x = (np.argwhere(pixels == pixels.max()).mean(axis=0) + 0.5) / pixels.shape
    peak = south + y * (north - south), west + x * (east - west)
    assert textbook.haversine_km(lat, lon, *peak) < cutoff / 4


@pytest.mark.parametrize("name", CASES)
def test_one_observation_makes_an_increment_that_ends_at_the_cutoff(here, data, name):
    case = CASES[name]
    state, layout, latitude, longitude, heights, sea = load(case, data)
    if name == "wrf-staggered":
        layout["grid_vectors"] = []
    cutoff, own = float(extent_km(latitude, longitude) / 6), state[case.variable]
    candidates = np.flatnonzero(sea & np.isfinite(latitude))
    at = candidates[
        np.random.default_rng(1).integers(len(candidates) // 3, 2 * len(candidates) // 3)
    ]
    lat, lon, height, value = (
        one.ravel()[at] for one in (latitude, longitude, heights, own.values)
    )
    row = {"lat": lat, "lon": lon % 360, "value": float(value) + 1, "error_std": 1.0} | (
        {case.column: height} if case.column else {}
    )
    pd.DataFrame([row]).to_csv("table.csv", index=False)
    background = members_of(state, case.variable, own.values)
    for member in range(3):
        one = background.isel(member=member)
        one.drop_vars(
            [
                key
                for key in one.data_vars
                if one[key].encoding.get("_FillValue", 0) > 1e36
                and one[key].encoding["dtype"].kind == "i"
                and key != "zeta"
            ]
        ).to_netcdf(f"m{member}.nc")

    dap.run(
        write_recipe(
            background={"files": "m*.nc", **layout},
            analysis={"localization": {"cutoff_km": cutoff}},
        )
    )
    increment = read()[f"{case.variable}_increment"].values.reshape(own.shape)
    taper = textbook.gaspari_cohn(textbook.haversine_km(lat, lon, latitude, longitude), cutoff)
    known = np.isfinite(latitude)
    np.testing.assert_allclose(
        increment[known], np.where(sea, taper / (1 + taper), np.nan)[known], atol=2e-3
    )
    assert (increment[sea & known & (taper == 0)] == 0).mean() > 0.999
    assert_the_map_peaks_at(lat, lon, cutoff, case.variable)
    assert_products_follow_cf()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("cam", "catalog: cam"),
        ("fesom", "grid_file:"),
        ("nemo", "tripolar"),
        ("icon", "unstructured"),
    ],
)
def test_init_says_what_it_found_and_proposes_the_catalog(here, data, name, words):
    state, layout, *_ = load(CASES[name], data)
    for member in range(2):
        state.assign(
            {
                CASES[name].variable: state[CASES[name].variable].copy(
                    data=state[CASES[name].variable].values + member
                )
            }
        ).to_netcdf(f"m{member}.nc")
    assert (
        words
        in cli(
            "init", *sorted(Path().glob("m*.nc")), *filter(None, [layout.get("grid_file")])
        ).stdout
    )


def test_a_projection_alone_gives_the_files_own_positions(data):
    state = xr.load_dataset(data / "grids/test_lcc.nc").isel(time=0)
    background = members_of(state.drop_vars(["lat", "lon"]), "tas", state.tas.values)
    analysis = dap.assimilate(
        background, pd.DataFrame(columns=["lat", "lon", "value", "error_std"])
    ).analysis
    # The file leaves out its ellipsoid, which moves a point by up to some hundred metres.
    assert (
        textbook.haversine_km(
            analysis.latitude.values, analysis.longitude.values, state.lat.values, state.lon.values
        ).max()
        < 0.5
    )


def test_a_tripolar_grid_has_no_gap_along_its_fold(data):
    state, _, latitude, longitude, _, sea = load(CASES["nemo"], data)
    background = members_of(state, "tos", np.where(sea, smooth(latitude, longitude, 3), np.nan))
    lat, lon = (
        one.ravel()
        for one in np.meshgrid(np.arange(84, 90, 0.25), [72.9, 73, 73.1, -107.1, -107, -106.9])
    )
    feedback = dap.assimilate(
        background, {"data": pd.DataFrame({"lat": lat, "lon": lon, "value": 0.0}), "use": "monitor"}
    ).feedback
    np.testing.assert_allclose(feedback.background, smooth(lat, lon, 3), atol=1e-3)


def test_roms_currents_turn_by_the_files_own_angle(data):
    state, layout, *_ = load(CASES["roms"], data)
    state["vbar"] = state.vbar.copy(data=np.zeros(state.vbar.shape))
    background = members_of(state, "ubar", np.ones(state.ubar.shape))
    j, i = 15, 12
    table = pd.DataFrame(
        {
            "lat": state.lat_rho.values[j, i],
            "lon": state.lon_rho.values[j, i],
            "variable": ["ubar", "vbar"],
            "value": 0.0,
        }
    )
    feedback = dap.assimilate(
        background,
        {"data": table, "use": "monitor"},
        layout=layout | {"variables": ["ubar", "vbar"]},
    ).feedback
    angle = state.angle.values[j, i]
    np.testing.assert_allclose(feedback.background, [np.cos(angle), np.sin(angle)], atol=3e-3)
