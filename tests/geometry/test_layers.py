"""Levels from layers' thicknesses, and level coordinates that have a value at every point."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import da_pipeline as dap
from tests.samples import around, assert_products_follow_cf, probe, read, statuses, write_recipe

PLANE = xr.DataArray(np.zeros((2, 2)), {"lat": [40.0, 41], "lon": [10.0, 11]})


def layers(thicknesses, values, units="m", **attributes):
    background = around(xr.DataArray(np.array(values, float), dims="k") + PLANE)
    thickness = xr.DataArray(np.array(thicknesses, float), dims="k") + PLANE
    return background.assign(h=thickness.assign_attrs(units=units, **attributes))


@pytest.mark.parametrize("first", ["top", "bottom"])
def test_vanished_layers_are_passed_over(first):
    background = layers([0, 10, 1e-3, 30, 1e-3], [99, 20, 99, 10, 99])
    background = background.isel(k=slice(None, None, 1 if first == "top" else -1))
    layout = {"levels": {"k": {"thickness": "h", "first_layer": first}}}
    feedback = probe(
        background, layout, lat=[40.5] * 6, lon=[10.5] * 6, depth_m=[0, 5, 15, 25, 39, 41]
    )
    assert feedback.background.values[:5] == pytest.approx([20, 20, 15, 10, 10], abs=2e-3)
    assert statuses(feedback)[5] == "below_floor"


def test_thicknesses_serve_unasked_only_if_the_file_shows_which_layer_is_on_top():
    background = layers([10, 30], [20, 10], standard_name="cell_thickness")
    with pytest.raises(dap.InputError, match=r"background\.levels"):
        probe(background, lat=40, lon=10, depth_m=15)
    background["k"] = "k", [1, 2], {"positive": "down"}
    assert probe(background, lat=40, lon=10, depth_m=15).background == pytest.approx(15)
    assert probe(background, lat=40, lon=10, k=2).background == pytest.approx(10)


def test_thicknesses_in_pressure_are_added_to_the_top():
    layout = {"levels": {"k": {"thickness": "h", "top_pa": 1000}}}
    background = layers([200, 600], [220, 280], "hPa")
    found = probe(background, layout, lat=[40, 40], lon=[10, 10], pressure_pa=[11000, 51000])
    assert found.background.values == pytest.approx([220, 280])


def test_a_reference_pressure_is_not_taken_for_the_true_one():
    background = layers([1, 1], [220, 280]).drop_vars("h")
    background["k"] = "k", [200, 800], {"units": "mb", "long_name": "ref full pressure level"}
    with pytest.raises(dap.InputError, match=r"background\.levels"):
        probe(background, lat=40, lon=10, pressure_hpa=500)


def test_a_formula_of_the_models_own_under_a_cf_name_is_not_guessed_at():
    background = layers([1, 1], [20, 10]).drop_vars("h").assign(s1=PLANE + 1, bed=PLANE - 9)
    terms = "sigma: k eta: s1 bedlevel: bed"
    background["k"] = (
        "k",
        [0.25, 0.75],
        {"standard_name": "ocean_sigma_coordinate", "formula_terms": terms},
    )
    with pytest.raises(dap.InputError, match=r"background\.levels"):
        probe(background, lat=40, lon=10, depth_m=4)
    layout = {"levels": {"k": {"depth": "-(bed + k * (s1 - bed))"}}}
    assert probe(background, layout, lat=40, lon=10, depth_m=4).background == pytest.approx(15)


@pytest.mark.parametrize("dim", ["node", "nele"])
def test_sigma_at_every_node_serves_the_nodes_and_the_triangles(here, dim):
    j, i = np.mgrid[:4, :4].reshape(2, -1)
    corners = [4 * y + x for y in range(3) for x in range(3)]
    triangles = np.vstack([np.add.outer(corners, own) for own in ([0, 1, 4], [1, 5, 4])])
    nodes = np.arange(16)[:, None] if dim == "node" else triangles
    lat, lon, floor = 40 + 0.01 * j, 10 + 0.01 * i, 10.0 + 3 * i
    with netCDF4.Dataset("members.nc", "w") as file:
        for name, size in {"member": 3, "siglay": 2, "node": 16, "nele": 18, "three": 3}.items():
            file.createDimension(name, size)
        sigma = {"standard_name": "ocean_sigma/general_coordinate", "positive": "up"}
        depths = np.outer([0.25, 0.75], floor[nodes].mean(axis=1))
        for name, dims, values, attributes in [
            ("lat", ["node"], lat, {"units": "degrees_north"}),
            ("lon", ["node"], lon, {"units": "degrees_east"}),
            ("latc", ["nele"], lat[triangles].mean(axis=1), {"units": "degrees_north"}),
            ("lonc", ["nele"], lon[triangles].mean(axis=1), {"units": "degrees_east"}),
            ("nv", ["three", "nele"], triangles.T.astype("i4") + 1, {}),
            ("h", ["node"], floor, {"units": "m"}),
            ("zeta", ["node"], 0 * floor, {"units": "m"}),
            ("siglay", ["siglay", "node"], np.outer([-0.25, -0.75], np.ones(16)), sigma),
            ("t", ["member", "siglay", dim], np.add.outer([-1, 0, 1], depths), {}),
        ]:
            variable = file.createVariable(name, values.dtype, dims)
            variable[:] = values
            variable.setncatts(attributes)
        file["siglay"].formula_terms = "sigma: siglay eta: zeta depth: h"
    (here / "table.csv").write_text("lat,lon,depth_m,value,error_std\n40.013,10.016,7,8,1\n")
    dap.run(write_recipe())
    assert read(group="feedback").background == pytest.approx(7, abs=1e-3)
    assert read().t_increment.max() == pytest.approx(0.5, abs=1e-3)
    assert_products_follow_cf()


def test_negative_depths_that_claim_to_be_positive_down_are_under_water():
    background = layers([1, 1], [20, 10]).drop_vars("h")
    background["k"] = "k", [-5, -25], {"standard_name": "depth", "units": "m", "positive": "down"}
    assert probe(background, lat=40, lon=10, depth_m=15).background == pytest.approx(15)


def test_a_depth_at_every_point_comes_before_thicknesses():
    background = layers([30, 10], [10, 20], standard_name="cell_thickness")
    depths = (xr.DataArray([-25.0, -5], dims="k") + PLANE).assign_attrs(
        units="m", long_name="depth"
    )
    background = background.assign_coords(k=depths.variable)
    assert probe(background, lat=40, lon=10, depth_m=10).background == pytest.approx(17.5)
