"""A cutoff for each field, a map of cutoffs, and fields that are placed at the surface."""

import numpy as np
import pytest
import xarray as xr

import da_pipeline as dap
from tests.samples import globe, read, soundings, write_case

FILTERS = [
    {},
    {"filter": "ensrf"},
    {"filter": "enkf"},
    {"weights_every": 2},
    {"inflation": {"variance_factor": 1.5, "where": "observed"}},
]


def analysed(background, localization, table=None, **options):
    table = soundings() if table is None else table
    return dap.assimilate(background, table, localization=localization, **options)


@pytest.mark.parametrize("options", FILTERS)
def test_a_field_with_its_own_cutoffs_is_analysed_as_if_they_were_the_common_ones(options):
    background, own = globe(step=15), {"cutoff_km": 4000, "vertical_cutoff_ln_p": 0.7}
    found = analysed(background.chunk(lon=7), {"cutoff_km": 7000, "fields": {"t": own}}, **options)
    narrow, wide = (analysed(background, keys, **options) for keys in (own, {"cutoff_km": 7000}))
    np.testing.assert_allclose(found.analysis.t, narrow.analysis.t, rtol=1e-12)
    np.testing.assert_allclose(found.analysis.ps, wide.analysis.ps, rtol=1e-12)
    np.testing.assert_allclose(found.feedback.analysis, narrow.feedback.analysis, rtol=1e-12)


def test_of_a_sources_cutoff_and_a_fields_the_shorter_holds():
    source = {"data": soundings(), "localization": {"cutoff_km": 5000}}
    fields = {"t": {"cutoff_km": 4000}, "ps": {"cutoff_km": 9000}}
    found = analysed(globe(), {"fields": fields}, source).analysis
    for name, cutoff in (("t", 4000), ("ps", 5000)):
        expected = analysed(globe(), {"cutoff_km": cutoff}).analysis
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-12)


def with_map(background):
    reach = xr.where(background.lat > 0, 4e6, 7e6) + 0 * background.lon
    return background.assign(reach=reach.assign_attrs(units="m"))


@pytest.mark.parametrize("taper", ["gaspari_cohn", "gaussian", "box"])
@pytest.mark.parametrize("options", [own for own in FILTERS if own.get("filter") != "ensrf"])
def test_each_point_is_analysed_with_the_maps_cutoff_there(options, taper):
    background = globe(step=15)
    keys = {"taper": taper, "max_observations": 6}
    found = analysed(with_map(background).chunk(lon=7), keys | {"cutoff_map": "reach"}, **options)
    for cutoff, side in ((4000, 1), (7000, -1)):
        expected = analysed(background, keys | {"cutoff_km": cutoff}, **options)
        half = {"lat": side * background.lat.values >= 30}
        np.testing.assert_allclose(
            found.analysis.t.sel(half), expected.analysis.t.sel(half), rtol=1e-12
        )
        rows = side * soundings().latitude.values > 30
        np.testing.assert_allclose(
            found.feedback.analysis[rows], expected.feedback.analysis[rows], rtol=1e-12
        )


def test_the_serial_filter_takes_the_maps_cutoff_at_the_observations_too():
    background, table = globe(step=15), soundings(80).query("latitude > 15")
    found = analysed(with_map(background), {"cutoff_map": "reach"}, table, filter="ensrf").analysis
    expected = analysed(background, {"cutoff_km": 4000}, table, filter="ensrf").analysis
    north = {"lat": slice(10, None)}
    np.testing.assert_allclose(found.t.sel(north), expected.t.sel(north), rtol=1e-12)


def test_a_map_from_the_grid_file_in_a_run_that_learns_its_inflation(here):
    background = globe(step=15)
    reach = (4000 + 0 * background.lat + 0 * background.lon).assign_attrs(units="km")
    reach.where(reach.lat < 80, 9000 + 0 * reach).where(reach.lat < 80).to_dataset(
        name="reach"
    ).to_netcdf("map.nc")
    products = []
    for keys in ({"cutoff_map": "reach", "cutoff_km": 8000}, {"cutoff_km": 4000}):
        analysis = {"localization": keys, "inflation": {"adaptive": {"field": True}}}
        files = {"files": "members.nc", "grid_file": "map.nc"}
        write_case(background, analysis=analysis)
        dap.run("recipe.yml", overrides={"background": files}, overwrite=True)
        products.append(xr.merge([read()[["t"]], read(group="estimates")], compat="override"))
    xr.testing.assert_allclose(*products, rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda own: own.drop_attrs(), {"cutoff_map": "reach"}, "no units of length"),
        (lambda own: own.copy(data=0 * own.values), {"cutoff_map": "reach"}, "not positive"),
        (lambda own: own, {"cutoff_map": "t"}, "has levels"),
        (lambda own: own, {"fields": {"tt": {"cutoff_km": 1}}}, "not among the analysed"),
        (lambda own: own, {"fields": {"t": {}}}, "no cutoff here"),
        (lambda own: own, {"surface_level": "first"}, "no vertical cutoff"),
    ],
)
def test_cutoffs_that_cannot_serve_are_refused(change, keys, message):
    background = with_map(globe())
    with pytest.raises(dap.InputError, match=message):
        analysed(background.assign(reach=change(background.reach)), keys)


def with_layers(dim):
    """Both layers copy the lowest level of the air, and so should be analysed as that is."""
    background = globe()[["t"]]
    return background.assign(ground=background.t.sel(level=850, drop=True).expand_dims({dim: 2}))


@pytest.mark.parametrize(("dim", "layout"), [("soil_layer", {}), ("k", {"surface": "gr*"})])
def test_layers_at_the_surface_are_tapered_as_the_lowest_level(dim, layout):
    keys = {"cutoff_km": 5000, "vertical_cutoff_ln_p": 0.7}
    if layout:
        with pytest.raises(dap.InputError, match=r"background\.surface"):
            analysed(with_layers(dim), keys)
    analysis = analysed(with_layers(dim), keys, layout=layout).analysis
    assert abs(analysis.ground - analysis.t.sel(level=850)).max() < 1e-12
    assert abs(analysis.ground_increment).max() > 0.1


def test_among_model_levels_the_recipe_says_which_is_at_the_surface():
    background = with_layers("k").rename(level="lev").assign_coords(lev=[1, 2, 3])
    table, layout = soundings().drop(columns="pressure_hpa").assign(lev=2), {"surface": "ground"}
    keys = {"cutoff_km": 5000, "vertical_cutoff_levels": 2}
    with pytest.raises(dap.InputError, match="surface_level"):
        analysed(background, keys, table, layout=layout)
    analysis = analysed(
        background, keys | {"surface_level": "first"}, table, layout=layout
    ).analysis
    assert abs(analysis.ground - analysis.t.sel(lev=1)).max() < 1e-12
