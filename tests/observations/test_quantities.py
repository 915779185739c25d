"""Angles, the cells at the ends of a column, and operators that know their quantities."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from tests.samples import around, probe, statuses

DIRECTION = {"units": "degrees", "standard_name": "wind_from_direction"}


def line(values, **attributes):
    return xr.Dataset(
        {"t": (("member", "x"), values, attributes)}, {"x": np.arange(values.shape[1])}
    )


@pytest.mark.parametrize("chunks", [None, {"x": 2}])
@pytest.mark.parametrize(
    ("attributes", "layout", "turn"),
    [
        (DIRECTION, None, 360),
        ({"units": "radian", "long_name": "M2 phase"}, None, 2 * np.pi),
        ({"units": "h"}, {"modulo": {"t": 24}}, 24),
    ],
)
def test_an_angle_is_analysed_as_if_its_zero_were_elsewhere(attributes, layout, turn, chunks):
    random = np.random.default_rng(0)
    plain = turn * (0.5 + 0.04 * random.normal(size=(8, 5)))
    table = pd.DataFrame(
        {"x": [0, 2, 3], "value": turn * np.array([0.48, 0.53, 0.5]), "error_std": turn / 30}
    )
    options = {"localization": {"cutoff": 3}, "inflation": {"variance_factor": 1.3, "rtps": 0.3}}
    expected = dap.assimilate(line(plain), table, **options)
    members = line((plain + turn / 2) % turn, **attributes)
    turned = table.assign(value=(table.value + turn / 2) % turn)
    found = dap.assimilate(
        members.chunk(chunks) if chunks else members, turned, layout=layout, **options
    )
    for name in ("t", "t_mean"):
        np.testing.assert_allclose(
            found.analysis[name], (expected.analysis[name] + turn / 2) % turn, atol=1e-9
        )
    for name in ("t_spread", "t_increment"):
        np.testing.assert_allclose(found.analysis[name], expected.analysis[name], atol=1e-9)
    misses = [own.feedback.value - own.feedback.analysis for own in (found, expected)]
    np.testing.assert_allclose(*misses, atol=1e-9)


def test_angles_are_interpolated_and_averaged_the_short_way():
    members = line(np.array([[349.0, 9], [350, 10], [351, 11]]), **DIRECTION)
    assert probe(members, x=0.5).background == pytest.approx(0, abs=1e-9)
    table = pd.DataFrame({"x": [0.4, 0.6], "value": [356, 2], "error_std": 5})
    found = dap.assimilate(members, {"data": table, "superob": {"size": 1}}).feedback
    assert found.value[-1] % 360 == pytest.approx(359)
    with pytest.raises(dap.InputError, match=r"bounds.*wrap round"):
        dap.assimilate(members, table, bounds={"t": {"min": 0}})


def sea(centres, bounds=None):
    attributes = {"units": "m", "positive": "down"} | ({"bounds": "ends"} if bounds else {})
    values = np.array([[15.0, 15], [14, 14], [13, np.nan]])
    field = xr.DataArray(
        values, {"depth": ("depth", centres, attributes), "x": [0, 1]}, ["depth", "x"]
    )
    return around(field).assign({"ends": (("depth", "nv"), bounds)} if bounds else {})


def test_a_report_in_an_end_cell_takes_that_cell():
    members = sea([5.0, 15, 25], [[0.0, 10], [10, 20], [20, 30]])
    found = probe(members, x=[0, 0, 0, 1, 0, 1, 0], depth_m=[0, 10, 29, 19, 31, 21, -1])
    np.testing.assert_allclose(found.background[:4], [15, 14.5, 13, 14])
    assert statuses(found)[4:] == ["below_floor", "below_floor", "above_top"]


def test_with_no_bounds_only_a_top_cell_that_can_reach_the_surface_does():
    assert probe(sea([5.0, 15, 25]), x=0, depth_m=0).background == pytest.approx(15)
    assert statuses(probe(sea([500.0, 600, 700]), x=0, depth_m=0)) == ["above_top"]


def test_levels_that_follow_the_floor_have_end_cells_too():
    members = (
        sea([1.0, 2, 3]).isel(x=[0, 0]).assign_coords(x=[0, 1], depth=[0, 1, 2]).rename(depth="k")
    )
    members["z"] = ("k", "x"), [[5.0, 5], [15, 15], [25, 25]]
    layout = {"variables": ["t"], "levels": {"k": {"depth": "z"}}}
    found = probe(members, layout, x=[0] * 3, depth_m=[0, 29, 31])
    np.testing.assert_allclose(found.background, [15, 13, np.nan])


def at_station(level, operator=None, **attributes):
    members = line(level + np.linspace(-1, 1, 3)[:, None] + np.zeros(2), **attributes)
    members["ground"], members["air"] = (
        ("x", [200.0, 200], {"units": "m"}),
        ("x", [-20.0, -20], {"units": "degC"}),
    )
    table = pd.DataFrame({"x": [0], "elevation": 700, "value": level})
    source = {
        "data": table,
        "use": "monitor",
        "operator": {"elevation": {"orography": "ground", **(operator or {})}},
    }
    return dap.assimilate(members, source).feedback.background.item()


def test_elevation_moves_a_pressure_as_the_standard_atmosphere_does():
    # The ICAO atmosphere has 989.45 hPa at 200 m, and 931.94 hPa at 700 m.
    assert at_station(989.45, units="hPa") == pytest.approx(931.94, abs=0.02)
    polytropic = 1000 * (1 - 0.0065 * 500 / 253.15) ** (9.80665 / 287.05 / 0.0065)
    assert at_station(1000, {"temperature": "air"}, units="hPa") == pytest.approx(
        polytropic, abs=0.01
    )


def test_elevation_keeps_to_the_quantities_that_it_knows():
    assert at_station(50, units="degF") == pytest.approx(50 - 500 * 0.0065 * 1.8)
    assert at_station(50, {"lapse_rate": 0.01}, units="%") == pytest.approx(45)
    others = [
        ("%", "relative_humidity"),
        ("Pa", "air_pressure_at_mean_sea_level"),
        ("K", "dew_point_temperature"),
    ]
    for units, name in others:
        with pytest.raises(dap.InputError, match="lapse_rate"):
            at_station(50, units=units, standard_name=name)


@pytest.mark.parametrize("units", ["K", "knot"])
def test_a_speed_needs_two_components_in_one_unit(units):
    members = line(np.arange(6.0).reshape(3, 2), units="m s-1")
    members["v"] = members.t.assign_attrs(units=units)
    source = {"data": pd.DataFrame({"x": [0], "value": 1}), "error_std": 1}
    with pytest.raises(dap.InputError, match="wind_speed"):
        dap.assimilate(members, source | {"operator": {"wind_speed": ["t", "v"]}})


def test_bounds_do_not_clip_a_sum_over_levels():
    values = 0.5 + 0.05 * np.random.default_rng(1).normal(size=(10, 3, 2))
    level = ("level", [850.0, 700, 500], {"units": "hPa"})
    members = xr.Dataset({"t": (("member", "level", "x"), values)}, {"x": [0, 1], "level": level})
    table = pd.DataFrame({"x": [1], "value": 1.6, "error_std": 0.05, "w_1": 1, "w_2": 1, "w_3": 1})
    source = {"data": table, "operator": {"averaging_kernel": {"weights": "w"}}}
    result = dap.assimilate(members, source, bounds={"t": {"max": 1}})
    assert result.feedback.analysis == pytest.approx(result.analysis.t_mean.sel(x=1).sum().item())
