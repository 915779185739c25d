"""Dimensions besides the levels: more rows of the same solve."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from tests.samples import NOON, assert_products_follow_cf, read, statuses, write_case

NEAR = {"cutoff_km": 900}


def ice(members=6):
    """Fractions in three categories, and temperatures in two layers of each."""
    random = np.random.default_rng(0)
    coordinates = {"lat": 70.0 + np.arange(4), "lon": 4.0 * np.arange(5), "time": NOON}
    coordinates |= {"ncat": [1, 2, 3], "depth": ("depth", [0.2, 0.8], {"units": "m"})}
    shape = members, 3, 4, 5
    fraction = ("member", "ncat", "lat", "lon"), random.uniform(0.2, 0.33, shape), {"units": "1"}
    temperature = (
        ("member", "depth", "lat", "ncat", "lon"),
        random.normal(size=(members, 2, 4, 3, 5)),
    )
    return xr.Dataset({"aicen": fraction, "tice": temperature}, coordinates)


def reports(**columns):
    return pd.DataFrame(
        {"lat": [71.0, 72], "lon": [4.0, 12], "value": 0.99, "error_std": 0.05} | columns
    )


def at_reports(field):
    return field.sel(lat=xr.DataArray([71, 72]), lon=xr.DataArray([4, 12])).transpose("member", ...)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"filter": "ensrf"},
        {"weights_every": 2},
        {"localization": NEAR | {"vertical_cutoff_m": 1}},
        {"localization": NEAR | {"vertical_cutoff_m": 1}, "filter": "getkf"},
    ],
)
def test_categories_are_analysed_as_separate_fields_would_be(options):
    background, options = ice(), {"localization": NEAR} | options
    apart = {
        f"{name}{n}": background[name].sel(ncat=n, drop=True)
        for name in background
        for n in (1, 2, 3)
    }
    table = reports(depth_m=[0.2, 0.5])
    expected = dap.assimilate(
        xr.Dataset(apart), table.assign(variable=["tice2", "tice3"]), **options
    )
    table = table.assign(variable="tice", ncat=[2, 3])
    found = dap.assimilate(background.chunk(lon=2), table, **options)
    np.testing.assert_allclose(found.feedback.analysis, expected.feedback.analysis)
    assert found.feedback.ncat.values.tolist() == [2, 3]
    assert found.analysis.tice.dims[2:] == background.tice.dims[1:]
    for name in background:
        for n in (1, 2, 3):
            np.testing.assert_allclose(
                found.analysis[name].sel(ncat=n), expected.analysis[f"{name}{n}"]
            )


def test_a_table_names_a_category_by_its_label_or_is_told_to(here):
    background = ice()[["tice"]].assign_coords(ncat=["thin", "mid", "thick"])
    with pytest.raises(dap.InputError, match=r"no `ncat` column.*operator\.sum"):
        dap.observe(background, reports(depth_m=0.2))
    dap.run(write_case(background, reports(depth_m=0.2, ncat=["thick", "ridged"])))
    feedback = read(group="feedback")
    assert statuses(feedback) == ["assimilated", "unknown_category"]
    expected = at_reports(background.tice).sel(ncat="thick", depth=0.2).mean("member")[0]
    assert feedback.background[0] == pytest.approx(expected)
    again = dap.observe(background, "out/feedback/20200101T120000.nc")
    assert again.mean("realization")[0] == pytest.approx(expected)
    assert read().ncat.values.tolist() == ["thin", "mid", "thick"]
    assert_products_follow_cf()


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"of": "aicen", "over": "ncat"}, lambda own: own.aicen.sum("ncat")),
        (
            {"of": "aicen * tice", "over": ["ncat", "depth"]},
            lambda own: (own.aicen * own.tice).sum(["ncat", "depth"]),
        ),
        (
            {"of": "tice", "over": "ncat", "weights": "aicen"},
            lambda own: own.tice.sel(depth=0.8).weighted(own.aicen.fillna(0)).mean("ncat"),
        ),
    ],
)
def test_sums_over_categories_and_layers(keys, expected):
    background = ice()
    background["aicen"][:, 0, 1, 1] = np.nan  # an absent category
    source = {"data": reports(depth_m=0.8), "variable": "total", "operator": {"sum": keys}}
    found = dap.observe(background.chunk(lat=2), source)
    np.testing.assert_allclose(found, at_reports(expected(background)))


def test_a_sum_over_a_dimension_that_the_field_lacks_is_refused():
    with pytest.raises(dap.InputError, match=r"sum\.over.*Did you mean 'ncat'"):
        dap.observe(ice(), {"data": reports(), "operator": {"sum": {"of": "aicen", "over": "cat"}}})


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_bound_on_a_sum_scales_only_the_members_that_pass_it(dtype):
    background = ice()[["aicen"]].astype(dtype)
    source = {
        "data": reports(value=1.02, error_std=0.01),
        "operator": {"sum": {"of": "aicen", "over": "ncat"}},
    }
    free, bounded = (
        dap.assimilate(background, source, localization=NEAR, bounds={"aicen": bounds}).analysis
        for bounds in ({"min": 0}, {"min": 0, "sum": {"over": "ncat", "max": 1}})
    )
    totals = free.aicen.sum("ncat")
    assert 0 < (totals > 1).mean() < 1
    assert bounded.aicen.astype(float).sum("ncat").max() <= 1
    np.testing.assert_allclose(bounded.aicen, free.aicen / np.maximum(totals, 1), rtol=1e-6)
    np.testing.assert_allclose(bounded.aicen_mean, bounded.aicen.mean("realization"), rtol=1e-6)


def test_fractions_can_be_held_to_a_sum_of_one():
    bounds = {"aicen": {"min": 0, "max": 1, "sum": {"over": "ncat", "min": 1, "max": 1}}}
    table = reports(variable="aicen", ncat=1)
    analysis = dap.assimilate(ice(), table, localization=NEAR, bounds=bounds).analysis
    np.testing.assert_allclose(analysis.aicen.sum("ncat"), 1)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"max": 1, "sum": {"over": "ncat", "max": 1}}, "needs a `min`"),
        ({"min": 0.5, "sum": {"over": "ncat", "max": 1}}, "cannot always have such a sum"),
        ({"min": 0, "sum": {"over": "lat", "max": 1}}, "no categories or levels along 'lat'"),
    ],
)
def test_a_bound_on_a_sum_that_cannot_hold_is_refused(bounds, message):
    with pytest.raises(dap.InputError, match=message):
        dap.assimilate(ice(), reports(variable="aicen", ncat=1), bounds={"aicen": bounds})


def drift(state, times):
    return (0.9 * state + 0.03).drop_vars("time").expand_dims(time=times)


@pytest.mark.parametrize(
    "loop", [{"incremental_update": True}, {"running_in_place": {"perturbation": 0.5}}, {}]
)
def test_a_cycle_keeps_categories_and_the_bound_on_their_sum(here, loop):
    times = pd.date_range("2020-01-02", periods=2)
    table = pd.concat([reports(time=time, value=1.05, error_std=0.01) for time in times])
    analysis = {
        "times": [str(time) for time in times],
        "window": ["-12h", "0h"],
        "localization": NEAR,
        "inflation": {"additive": {"std": {"aicen": 0.02}, "length_km": 300}},
        "bounds": {"aicen": {"min": 0, "sum": {"over": "ncat", "max": 1}}},
    }
    source = {"files": "table.csv", "operator": {"sum": {"of": "aicen", "over": "ncat"}}}
    model = {"python": "tests.analysis.test_categories:drift", "step": "6h"}
    dap.run(write_case(ice(), table, analysis=analysis | loop, observations=[source], model=model))
    totals = read().aicen.sum("ncat")
    assert totals.max() == pytest.approx(1)
    assert totals.max() <= 1


def test_variables_that_are_not_analysed_cause_no_refusal(caplog):
    background = ice()[["aicen"]].assign(
        odd=(("member", "a", "b", "c"), np.random.default_rng(0).normal(size=(6, 2, 2, 2))),
        bad=(("member", "z", "lat", "lon"), np.random.default_rng(0).normal(size=(6, 2, 4, 5))),
    )
    background["z"] = "z", [5.0, 5.0], {"units": "m"}
    analysis = dap.assimilate(background, reports(ncat=1), localization=NEAR).analysis
    assert {"aicen", "odd", "bad"} & set(analysis) == {"aicen"}
    assert "Not analysed: bad" in caplog.text


def test_a_single_column_with_soil_layers():
    fields = {
        "swe": ("member", [1.0, 2, 3]),
        "t_soil": (("member", "soil"), np.outer([1.0, 2, 3], [1, 2])),
    }
    background = xr.Dataset(fields, {"lat": 45.0, "lon": 5.0})
    table = pd.DataFrame({"lat": [45], "lon": 5, "value": 4, "error_std": 1, "variable": "swe"})
    increments = dap.assimilate(background, table).analysis.t_soil_increment
    assert increments.values.ravel() == pytest.approx([1, 2])
