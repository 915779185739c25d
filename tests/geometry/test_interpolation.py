"""H on every kind of grid, against fields whose values are known everywhere."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import da_pipeline as dap
from tests.samples import HOUR, NOON, around, probe, soundings, statuses


def axis(name, values, **attributes):
    return xr.DataArray(values, dims=name, coords={name: (name, values, attributes)})


def smooth(latitude, longitude):
    latitude, longitude = np.radians(latitude), np.radians(longitude)
    return np.sin(latitude) + np.cos(latitude) * (np.cos(longitude) + 0.5 * np.sin(longitude))


def as_curvilinear(field):
    lat, lon = xr.broadcast(field.lat, field.lon)
    coordinates = {"lat": (("j", "i"), lat.values), "lon": (("j", "i"), lon.values)}
    return xr.DataArray(field.values, dims=("j", "i"), coords=coordinates)


@pytest.mark.parametrize(
    "longitudes", [np.arange(0, 360, 2.0), np.arange(-179, 180, 2.0), np.arange(360, -1, -2.0)]
)
@pytest.mark.parametrize("latitudes", [np.arange(-90, 91, 2.0), np.arange(89, -90, -2.0)])
def test_a_global_grid_has_no_seam(latitudes, longitudes):
    field = smooth(axis("lat", latitudes), axis("lon", longitudes))
    lat, lon = np.meshgrid(
        [-90, -89.6, -33.3, 0, 89.4, 90], [-180, -179.5, -0.3, 0, 77.7, 179.9, 359.5, 360]
    )
    feedback = probe(around(field), lat=lat.ravel(), lon=lon.ravel(), station=range(lat.size))
    np.testing.assert_allclose(feedback.background, smooth(lat, lon).ravel(), atol=4e-4)


@pytest.mark.parametrize(
    "longitudes", [[350, 355, 0, 5, 10], [0, 5, 10, 350, 355], [-10, -5, 0, 5, 10]]
)
def test_a_regional_grid_across_greenwich_is_not_periodic(longitudes):
    field = axis("lat", [40.0, 50.0]) + (axis("lon", np.array(longitudes, float)) + 180) % 360 - 180
    feedback = probe(around(field), lat=[45] * 5 + [51], lon=[-2, 352, 10, 11, 180, 0])
    assert statuses(feedback) == ["monitored"] * 3 + ["outside_grid"] * 3
    np.testing.assert_allclose(feedback.background[:3], [43, 37, 55])


def test_a_global_curvilinear_grid_closes_its_seam_and_its_poles():
    field = as_curvilinear(
        smooth(axis("lat", np.arange(-90, 91, 2.0)), axis("lon", np.arange(0, 360, 2.0)))
    )
    table = soundings(500)
    lat = np.append(table.latitude, [90, -89.9, 89, 5])
    lon = np.append(table.longitude, [0, 33, 181, 359])
    np.testing.assert_allclose(
        probe(around(field), lat=lat, lon=lon).background, smooth(lat, lon), atol=4e-4
    )


def test_a_polar_grid_that_holds_the_pole_and_the_date_line():
    y, x = np.meshgrid(*[np.linspace(-20, 20, 40)] * 2, indexing="ij")
    lat, lon = 90 - np.hypot(x, y), np.degrees(np.arctan2(y, x))
    field = xr.DataArray(
        smooth(lat, lon),
        dims=("y", "x"),
        coords={"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)},
    )
    lat, lon = np.array([90, 89.9, 80, 75, 69, -90]), np.array([0, 100, 180, -179.9, 0, 0])
    feedback = probe(around(field), lat=lat, lon=lon)
    assert statuses(feedback) == ["monitored"] * 4 + ["outside_grid"] * 2
    np.testing.assert_allclose(feedback.background[:4], smooth(lat, lon)[:4], atol=2e-4)


@given(shear=st.floats(-3, 3), stretch=st.floats(0.1, 10), seed=st.integers(0, 99))
def test_a_plane_comes_back_exact_on_a_distorted_grid(shear, stretch, seed):
    def place(j, i):
        return stretch * (j + 0.02 * i * j), i + shear * j

    y, x = place(*np.indices((9, 12), float))
    field = xr.DataArray(
        2 * x - y, dims=("j", "i"), coords={"yc": (("j", "i"), y), "xc": (("j", "i"), x)}
    )
    y, x = place(*np.random.default_rng(seed).uniform(0, [8, 11], (30, 2)).T)
    feedback = probe(around(field), {"coordinates": {"x": "xc", "y": "yc"}}, xc=x, yc=y)
    np.testing.assert_allclose(feedback.background, 2 * x - y, atol=1e-9)


def test_a_periodic_line_interpolates_across_its_ends():
    feedback = probe(
        around(axis("site", np.arange(4.0))), {"periodic": "site"}, site=[3.5, -0.25, 5]
    )
    np.testing.assert_allclose(feedback.background, [1.5, 0.75, 1])


PLANE = 0 * axis("lat", [0.0, 1.0]) * axis("lon", [0.0, 1.0, 2.0, 3.0])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("units", "scale"), [("hPa", 1), ("Pa", 100), ("mb", 1), ("millibars", 1)])
def test_a_profile_linear_in_ln_p_comes_back_exact(order, units, scale):
    levels = axis("lev", np.array([1000.0, 700, 200])[::order] * scale, units=units)
    pressures = [1000, 812, 200, 100, 1013, np.nan]
    feedback = probe(
        around(np.log(levels / scale) + PLANE), lat=[0.5] * 6, lon=[1] * 6, pressure_hpa=pressures
    )
    np.testing.assert_allclose(feedback.background[:3], np.log(pressures[:3]))
    assert statuses(feedback)[3:] == ["above_top", "below_floor", "missing_level"]


@pytest.mark.parametrize(
    ("levels", "column", "targets"),
    [
        (axis("z", [0.1, 1.0, 5.0], units="km", positive="up"), "height_m", [550, 6000, 50]),
        (axis("deptht", [0.1, 1.0, 5.0], units="km", positive="down"), "depth_m", [550, 50, 6000]),
        (axis("depth", [5.0, 1.0, 0.1], units="km"), "depth_m", [550, 50, 6000]),
        (axis("z", [-0.1, -1.0, -5.0], units="km", positive="up"), "depth_m", [550, 50, 6000]),
        (axis("k", [0.1, 1.0, 5.0]), "k", [0.55, 6, 0]),
    ],
)
def test_heights_depths_and_model_levels(levels, column, targets):
    feedback = probe(around(abs(levels) + PLANE), lat=[0] * 3, lon=[0] * 3, **{column: targets})
    assert feedback.background[0] == pytest.approx(0.55)
    assert statuses(feedback) == ["monitored", "above_top", "below_floor"]


def test_a_field_at_two_metres_needs_no_height_and_one_at_500_hpa_serves_no_other():
    screen = around(PLANE.assign_coords(height=((), 2.0, {"units": "m"})))
    assert (
        statuses(probe(screen, lat=[0, 1], lon=[0, 0], height_m=[1500, np.nan]))
        == ["monitored"] * 2
    )
    aloft = around(PLANE.assign_coords(level=((), 500.0, {"units": "hPa"})))
    feedback = probe(aloft, lat=[0] * 3, lon=[0] * 3, pressure_hpa=[500, 850, 300])
    assert statuses(feedback) == ["monitored", "below_floor", "above_top"]


@pytest.mark.parametrize("chunks", [None, {"lon": 1}])
@pytest.mark.parametrize("land", [np.nan, 9.969209968386869e36, "mask"])
def test_land_never_leaks(land, chunks):
    depth = axis("depth", [0.0, 100, 200], units="m")
    ocean = around(depth / 100 + PLANE + 10)
    wet = depth <= xr.DataArray([200, 100, -1, -1], dims="lon")
    layout = {"mask": {"variable": "wet", "keep": 1}} if land == "mask" else None
    ocean = ocean.assign(t=ocean.t.where(wet, 0 if layout else land), wet=wet.astype("i1"))
    ocean = ocean.chunk(chunks) if chunks else ocean
    feedback = probe(
        ocean,
        layout,
        lat=[0.5] * 6,
        lon=[1.5, 0.5, 1, 2.5, 2, 1.2],
        depth_m=[50, 150, 100, 0, 0, 150],
    )
    np.testing.assert_allclose(feedback.background[:3], [10.5, 11.5, 11])
    assert statuses(feedback)[3:] == ["on_land_or_masked", "on_land_or_masked", "below_floor"]


@pytest.mark.parametrize("chunks", [None, {"time": 1}])
def test_linear_in_time_and_nearest_beyond_the_ends(chunks):
    field = xr.DataArray(
        [4.0, 0.0, 10.0], dims="time", coords={"time": NOON + HOUR * np.array([2, 0, 3])}
    )
    table = soundings(4).assign(
        latitude=0, longitude=0, time=NOON + HOUR * np.array([-2, 1, 2, 5]), value=0.0
    )
    background = around(field + PLANE)
    result = dap.assimilate(
        background.chunk(chunks) if chunks else background,
        table,
        times=[NOON + 2 * HOUR],
        window=["-6h", "6h"],
    )
    np.testing.assert_allclose(result.feedback.background, [0, 2, 4, 10], atol=1e-12)
    np.testing.assert_allclose(result.analysis.t_mean - result.analysis.t_increment, 4)


@pytest.mark.parametrize(
    ("background", "message"),
    [
        (
            xr.Dataset(
                {"t": (("member", "j", "i"), np.random.default_rng(0).normal(size=(3, 4, 5)))}
            ),
            "background.coordinates",
        ),
        (around(axis("yy", [0.0, 1.0]) + axis("xx", [0.0, 1.0])), "no latitude and longitude"),
        (around(axis("lat", [0.0, 100.0]) + axis("lon", [0.0, 1.0])), "beyond ±90"),
        (around(axis("lat", [0.0, 0.0]) + axis("lon", [0.0, 1.0])), "repeated"),
        (around(PLANE + axis("time", [0, 1])), "not dates"),
        (around(PLANE + axis("a", [0, 1]) + axis("b", [0, 1])), "no `a` column"),
    ],
)
def test_coordinates_that_cannot_be_found_stop_the_run(background, message):
    with pytest.raises(dap.InputError, match=message):
        dap.assimilate(background, soundings(), localization={"cutoff_km": 500})


def test_keys_supply_what_cannot_be_found():
    field = axis("k", [900.0, 100.0]) * 0 + axis("yy", [0.0, 10.0]) + axis("xx", [0.0, 20.0])
    layout = {
        "coordinates": {"latitude": "yy", "longitude": "xx", "pressure": "k", "member": "run"},
        "units": {"k": "hPa"},
    }
    feedback = probe(around(field).rename(member="run"), layout, lat=1, lon=2, pressure_pa=5e4)
    assert feedback.background[0] == pytest.approx(3)


@pytest.mark.parametrize(
    "field",
    [
        PLANE.assign_attrs(standard_name="sea_surface_temperature"),
        axis("depth", [0.0], units="m") + PLANE,
    ],
)
def test_a_field_at_the_sea_surface_serves_no_deep_observation(field):
    assert statuses(probe(around(field), lat=[0, 0], lon=[0, 0], depth_m=[2, 500])) == [
        "monitored",
        "below_floor",
    ]


def test_moving_grids_and_masks_are_refused():
    times = xr.DataArray(NOON + HOUR * np.arange(2), dims="time")
    shift = xr.DataArray([0.0, 1.0], coords={"time": times})
    background = around(as_curvilinear(PLANE) + shift)
    with pytest.raises(dap.InputError, match="'lat': it changes with the member or the time"):
        probe(background.assign_coords(lat=background.lat + shift), lat=0, lon=0)
    with pytest.raises(dap.InputError, match="'wet': it changes"):
        probe(
            background.assign(wet=shift.astype(int)),
            {"mask": {"variable": "wet", "keep": 1}},
            lat=0,
            lon=0,
        )
