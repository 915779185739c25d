"""Cubed spheres, grids that imply their positions, meshes, and points with no order."""

from pathlib import Path

import healpix
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import da_pipeline as dap
from da_pipeline.standard_names import canonical_units
from tests.samples import (
    around,
    assert_products_follow_cf,
    cli,
    probe,
    read,
    statuses,
    write_recipe,
)

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def smooth(lat, lon):
    return np.sin(np.radians(lat)) + np.cos(np.radians(lat)) * np.cos(np.radians(lon - 40))


def placed(dims, lat, lon, values=None):
    coordinates = {"lat": (dims, lat, NORTH), "lon": (dims, lon, EAST)}
    return xr.DataArray(smooth(lat, lon) if values is None else values, coordinates, dims)


def anywhere(count=400):
    random = np.random.default_rng(0)
    return np.degrees(np.arcsin(random.uniform(-1, 1, count))), random.uniform(-180, 180, count)


def assert_interpolates_everywhere(background, tolerance, layout=None):
    lat, lon = anywhere()
    found = probe(background, layout, lat=lat, lon=lon).background
    np.testing.assert_allclose(found, smooth(lat, lon), atol=tolerance)


def cube(size=16):
    """Give its unit vectors, as (3, face, y, x), and its latitudes and longitudes."""
    a, b = np.meshgrid(*[np.tan((np.arange(size) + 0.5 - size / 2) * np.pi / 2 / size)] * 2)
    o = np.ones_like(a)
    faces = [(o, a, b), (-a, o, b), (-o, -b, -a), (b, -o, -a), (-b, a, o), (b, a, -o)]
    vectors = np.moveaxis(np.array(faces), 1, 0)
    x, y, z = vectors = vectors / np.linalg.norm(vectors, axis=0)
    return vectors, np.degrees(np.arcsin(z)), np.degrees(np.arctan2(y, x))


@pytest.mark.parametrize("is_stacked", [False, True])
def test_a_cubed_sphere_has_no_gap_at_its_seams_and_corners(is_stacked):
    _, lat, lon = cube()
    if is_stacked:
        field = placed(("y", "x"), lat.reshape(-1, 16), lon.reshape(-1, 16))
    else:
        field = placed(("face", "y", "x"), lat, lon)
    assert_interpolates_everywhere(around(field), 0.01)


def test_winds_along_the_faces_of_a_cube_are_turned():
    vectors, lat, lon = cube(24)
    wind = np.cross([0, 0, 10], vectors, axisb=0, axisc=0)  # eastward, at 10·cos(latitude)
    background = xr.Dataset()
    for name, letter, axis in (("u", "x", 3), ("v", "y", 2)):
        along = np.gradient(vectors, axis=axis, edge_order=2)
        component = (wind * along).sum(axis=0) / np.linalg.norm(along, axis=0)
        field = placed(("face", "y", "x"), lat, lon, component)
        background[name] = around(field.assign_attrs(standard_name=f"{letter}_wind")).t
    lat, lon = anywhere()
    lat = lat.clip(-80, 80)
    for name, expected in (("eastward_wind", 10 * np.cos(np.radians(lat))), ("v", 0 * lat)):
        table = pd.DataFrame({"lat": lat, "lon": lon, "value": 0, "variable": name})
        misses = np.abs(dap.observe(background, table).mean("realization") - expected)
        assert misses.max() < 0.7  # on a seam, the nearest whole cell serves
        assert misses.median() < 0.02


@pytest.mark.parametrize(
    ("name", "files"), [("m{}.tile{}.nc", "m*.nc"), ("m{}_{}.nc", "m{member}_{tile}.nc")]
)
def test_a_file_for_each_tile_gives_the_analysis_of_the_whole_cube(here, name, files):
    _, lat, lon = cube(6)
    random = np.random.default_rng(1)
    whole = around(placed(("tile", "y", "x"), lat, lon), 4)
    whole["t"] += random.normal(size=whole.t.shape)
    for tile in range(6):
        whole.drop_vars("t").isel(tile=tile).reset_coords().to_netcdf(f"grid.tile{tile + 1}.nc")
        for member in range(4):
            whole.reset_coords(drop=True).isel(member=member, tile=tile).to_netcdf(
                name.format(member, tile + 1)
            )
    table = pd.DataFrame(dict(zip(("lat", "lon"), anywhere(30), strict=True))).assign(
        value=1, error_std=1
    )
    table.to_csv("table.csv", index=False)
    background = {"files": files, "grid_file": "grid.tile{tile}.nc"}
    dap.run(
        write_recipe(
            background=background,
            compute={
                "chunks": {"tile": 4, "x": 4},
                "scheduler": "threads" if "tile" in name else "processes",
            },
        )
    )
    expected = dap.assimilate(whole, table, localization={"cutoff_km": 5000}).analysis
    np.testing.assert_allclose(read().t, expected.t, atol=1e-12)
    assert_products_follow_cf()
    if "tile" in name:
        recipe = yaml.safe_load(cli("init", *sorted(Path().glob("*.nc"))).stdout)
        assert recipe["background"]["grid_file"].endswith("grid.tile*.nc")


@pytest.mark.parametrize("order", ["nested", "ring"])
def test_healpix_cells_that_are_only_numbered(order):
    lon, lat = healpix.pix2ang(16, np.arange(3072), nest=order == "nested", lonlat=True)
    background = around(xr.DataArray(smooth(lat, lon), dims="cell", attrs={"grid_mapping": "crs"}))
    mapping = {"grid_mapping_name": "healpix", "refinement_level": 4}
    with pytest.raises(dap.InputError, match=r"background\.attributes"):
        probe(background.assign(crs=((), 0, mapping)), lat=0, lon=0)
    layout = {"attributes": {"crs": {"indexing_scheme": order}}}
    assert_interpolates_everywhere(background.assign(crs=((), 0, mapping)), 0.01, layout)


def test_a_reduced_gaussian_grid_given_by_its_rows():
    rows = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(32)[0]))
    counts = 20 + 4 * np.minimum(np.arange(32), np.arange(32)[::-1])
    lon = np.concatenate([np.arange(count) * 360 / count for count in counts])
    background = around(xr.DataArray(smooth(np.repeat(rows, counts), lon), dims="rgrid"))
    background = background.assign(reduced_points=("lat", counts)).assign_coords(lat=rows)
    assert_interpolates_everywhere(background, 0.015)


def test_land_points_gathered_from_a_grid():
    lat, lon, land = np.array([10.0, 20, 30]), np.array([0.0, 10, 20, 30]), [1, 2, 5, 6, 11]
    background = around(xr.DataArray(np.array(land, float), dims="land"))
    background = background.assign_coords(
        lat=lat, lon=lon, land=("land", land, {"compress": "lat lon"})
    )
    assert probe(background, lat=[10, 20, 30], lon=[20, 10, 30]).background.values == pytest.approx(
        [2, 5, 11]
    )


@pytest.mark.parametrize("part", ["node", "face", "edge"])
def test_a_ugrid_mesh_serves_its_nodes_faces_and_edges_but_not_its_island(part):
    y, x = np.mgrid[:7, :7].reshape(2, -1) * 100.0
    corners = [7 * j + i for j in range(6) for i in range(6) if not (j in (2, 3) and i in (2, 3))]
    faces = np.add.outer(corners, [0, 1, 8, 7])
    edges = np.unique(np.sort(np.dstack([faces, np.roll(faces, 1, axis=1)]).reshape(-1, 2)), axis=0)
    nodes = {"node": np.arange(49)[:, None], "face": faces, "edge": edges}[part]
    background = around(xr.DataArray((x + 2 * y)[nodes].mean(axis=1), dims=part))
    topology = {"cf_role": "mesh_topology", "node_coordinates": "node_x node_y"}
    topology |= {f"{own}_node_connectivity": f"{own}s" for own in ("face", "edge")}
    background = background.assign(
        mesh=((), 0, topology),
        node_x=("node", x, {"units": "m"}),
        node_y=("node", y, {"units": "m"}),
        faces=(("face", "four"), faces + 1, {"start_index": 1}),
        edges=(("edge", "two"), edges),
    )
    names = {"node": ("node_y", "node_x")}.get(part, ("y", "x"))
    columns = dict(zip(names, ([110, 490, 300], [120, 330, 300]), strict=True))
    if part != "node":
        columns = {f"{name}_{part}": values for name, values in columns.items()}
    feedback = probe(background, **columns)
    assert feedback.background.values[:2] == pytest.approx([340, 1310])
    assert statuses(feedback)[2] == "outside_grid"


def test_river_reaches_can_be_met_at_the_nearest_alone():
    random = np.random.default_rng(0)
    lat, lon = random.uniform(40, 42, (2, 50))
    background = around(placed(("reach",), lat, lon, np.arange(50.0)))
    found = probe(background, {"interpolation": "nearest"}, lat=lat + 0.002, lon=lon).background
    np.testing.assert_allclose(found, np.arange(50), atol=1e-12)


def test_plant_types_that_share_a_position_count_by_their_weights(caplog):
    lat, lon = (np.repeat(own, 2) for own in np.mgrid[40:43, 10:13].reshape(2, -1).astype(float))
    background = around(placed(("pft",), lat, lon, np.tile([10.0, 20], 9)))
    background["share"] = "pft", np.tile([0.75, 0.25], 9)
    assert probe(background, lat=41.2, lon=11.3).background == pytest.approx(15)
    assert "background.point_weights" in caplog.text
    weighted = probe(background, {"point_weights": "share"}, lat=41.2, lon=11.3)
    assert weighted.background == pytest.approx(12.5)


@pytest.mark.parametrize("blank", [0, -1, np.nan, 1e30])
def test_land_with_no_positions_opens_no_cells_to_far_places(blank):
    lat, lon = np.mgrid[40:50:0.5, -20:-10:0.5]
    values = lat.copy()
    values[10:16, 10:16], lat[10:16, 10:16], lon[10:16, 10:16] = np.nan, blank, blank
    background = around(placed(("y", "x"), lat, lon, values))
    feedback = probe(background, lat=[41.2, 35, 20, 0], lon=[-18, -11, -6, 0])
    assert feedback.background[0] == pytest.approx(41.2, abs=1e-3)
    assert statuses(feedback)[1:] == ["outside_grid"] * 3


def test_positions_that_may_be_radians_are_asked_about(here):
    lat, lon = np.arcsin(1 - (2 * np.arange(900) + 1) / 900), np.arange(900) * 2.399963 % 6.2832
    background = around(xr.DataArray(smooth(*np.degrees([lat, lon])), dims="nCells"))
    background = background.assign(latCell=("nCells", lat), lonCell=("nCells", lon))
    with pytest.raises(dap.InputError, match="radians") as caught:
        probe(background, lat=0, lon=0)
    units = yaml.safe_load(caught.value.remedy.partition("as in ")[2].rstrip("."))
    assert_interpolates_everywhere(background, 0.02, {"units": units})
    assert_interpolates_everywhere(background, 0.02, {"catalog": "mpas"})


def test_a_field_that_two_pairs_of_positions_fit_is_asked_about():
    lat, lon = np.mgrid[40:44, 10:14].astype(float)
    background = around(xr.DataArray(lon, dims=("y", "x")))
    for name, shift in (("a", 0), ("b", 0.5)):
        background[f"lat_{name}"] = ("y", "x"), lat + shift, NORTH
        background[f"lon_{name}"] = ("y", "x"), lon + shift, EAST
    with pytest.raises(dap.InputError, match=r"attributes: \{t: \{coordinates: LATITUDE LONG"):
        probe(background, lat=42, lon=12)
    layout = {"attributes": {"t": {"coordinates": "lat_b lon_b"}}}
    assert probe(background, layout, lat=42, lon=12).background == pytest.approx(11.5, abs=0.01)


def test_staggered_fields_follow_positions_that_had_to_be_named():
    j, i = np.mgrid[:5, :5]
    background = around(xr.DataArray(np.tile(np.arange(6.0), (5, 1)), dims=("y", "xu")))
    background = background.assign(north=(("y", "x"), 0.1 * j), east=(("y", "x"), 10 + 0.1 * i))
    layout = {"coordinates": {"latitude": "north", "longitude": "east"}}
    layout["staggered"] = {"xu": {"of": "x", "offset": -0.5}}
    assert probe(background, layout, lat=0.2, lon=10.15).background == pytest.approx(2, abs=1e-3)


def test_a_members_files_may_give_one_name_to_their_staggered_positions(here):
    lat, lon = np.mgrid[40:44, 10:14].astype(float)
    for member in range(2):
        Path(f"m{member}").mkdir()
        for name, shift in (("t", 0), ("u", 0.5), ("v", -0.25)):
            field = placed(("y", "x"), lat, lon + shift, lon + shift + member)
            field.to_dataset(name=name).reset_coords().to_netcdf(f"m{member}/{name}.nc")
    recipe = yaml.safe_load(cli("init", *Path().glob("m?/*.nc")).stdout)
    table = pd.DataFrame({"lat": 42, "lon": 12, "value": 0, "variable": ["t", "u", "v"]})
    found = dap.observe(dap.open_ensemble(**recipe["background"]), table)
    np.testing.assert_allclose(found, [[12] * 3, [13] * 3], atol=0.01)


def components_along_the_grid():
    for name in canonical_units():
        other = "_".join({"x": "y"}.get(word, word) for word in name.split("_"))
        other = other.replace("grid_eastward", "grid_northward")
        is_vector = any(word in name for word in ("velocity", "wind", "stress", "transport"))
        if other != name and other in canonical_units() and is_vector:
            yield name, other


@pytest.mark.parametrize("names", list(components_along_the_grid()), ids=lambda own: own[0])
def test_every_cf_name_of_a_component_along_the_grid_is_turned(names):
    j, i = np.mgrid[:4, :4]
    field = placed(("y", "x"), -0.2 + 0.1 * i, 10.2 - 0.1 * j, np.ones((4, 4)))  # x points north
    components = zip("uv", (3, 2), names, strict=True)
    background = xr.Dataset(
        {key: around((k * field).assign_attrs(standard_name=name)).t for key, k, name in components}
    )
    table = pd.DataFrame({"lat": 0, "lon": 10, "value": 0, "variable": ["u", "v"]})
    np.testing.assert_allclose(dap.observe(background, table)[1], [-2, 3], atol=0.01)


@pytest.mark.parametrize("attributes", [{}, {"featureType": "timeSeries"}])
def test_init_takes_lists_of_points_for_members_and_writes_a_recipe_that_runs(here, attributes):
    lat, lon = np.random.default_rng(0).uniform(40, 45, (2, 30))
    names = [f"a_member_with_a_long_name_{number}.nc" for number in range(4)]
    for number, name in enumerate(names):
        placed(("reach",), lat, lon, lat + number).to_dataset(name="q").assign_attrs(
            attributes
        ).to_netcdf(name)
    Path("gauges.csv").write_text("lat,lon,value\n42,42,43\n")
    Path("recipe.yml").write_text(cli("init", *names[:3], "gauges.csv").stdout)
    dap.run("recipe.yml")
    assert read("out/reanalysis", "feedback").background == pytest.approx(43, abs=0.01)


def test_init_outlines_a_recipe_for_files_that_need_a_key(here):
    around(xr.DataArray(np.ones((3, 4)), dims=("j", "i"))).to_netcdf("e.nc")
    text = cli("init", "e.nc").stdout
    assert "# MEND:" in text
    assert "background.coordinates" in text
    assert yaml.safe_load(text)["background"] == {"files": "e.nc"}


def test_a_component_with_no_partner_is_observed_only_as_the_message_says():
    j, i = np.mgrid[:4, :4]
    field = placed(("y", "x"), 0.1 * i, 10.2 - 0.1 * j, np.ones((4, 4)))
    background = around(field.assign_attrs(standard_name="surface_downward_x_stress"))
    with pytest.raises(dap.InputError, match="other component is unknown") as caught:
        probe(background, lat=0.1, lon=10)
    layout = yaml.safe_load(caught.value.remedy.split("`")[1].removeprefix("background."))
    assert probe(background, layout, lat=0.1, lon=10).background == pytest.approx(1)


def test_a_plane_grid_whose_land_lies_at_the_origin():
    y, x = np.mgrid[5000:6000:100.0, 8000:9000:100.0]
    values = y.copy()
    values[:3, :3], y[:3, :3], x[:3, :3] = np.nan, 0, 0
    field = xr.DataArray(values, {"y": (("n", "m"), y), "x": (("n", "m"), x)}, ("n", "m"))
    feedback = probe(around(field), y=[5550, 4000], x=[8550, 6500])
    assert feedback.background[0] == pytest.approx(5550)
    assert statuses(feedback)[1] == "outside_grid"
