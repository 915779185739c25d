"""The public steps: `open_ensemble`, `open_observations`, `observe`, and a user's own loop."""

from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from tests.samples import HOUR, NOON, globe, read, soundings, statuses, write_recipe

TIMES = NOON + 6 * HOUR * np.arange(4)
LOCAL = {"cutoff_km": 6000}


def never(*_, **__):
    raise AssertionError("something was computed")


@pytest.fixture
def files(here):
    """One file for each member, and two sources, of which the first is biased and in °C."""
    members = xr.concat(
        [globe(seed=n).assign_coords(time=time) for n, time in enumerate(TIMES)], "time"
    )
    Path("members").mkdir()
    for number in range(6):
        members.isel(member=number).to_netcdf(f"members/m{number}.nc")
    for seed, (name, offset) in enumerate({"buoys": -271.0, "anchors": 0}.items()):
        tables = [soundings(25, seed).assign(time=time, station=range(25)) for time in TIMES]
        table = pd.concat(tables).drop(columns="variable")
        noise = np.random.default_rng(seed).normal(0, 1.5, len(table))
        table.assign(value=table.value + noise + offset).to_csv(f"{name}.csv", index=False)
    return members


@pytest.mark.parametrize("kind", ["numpy", "dask"])
@pytest.mark.parametrize("adaptive", [True, {"field": True}])
def test_a_loop_over_assimilate_equals_run(files, kind, adaptive):
    buoys = {"variable": "t", "units": "degC", "estimate_error": True, "bias": {"by": "station"}}
    anchors = {"variable": "t", "unbiased": True, "withhold": {"every": 5}}
    options = {"localization": LOCAL, "inflation": {"adaptive": adaptive}, "rotate": True}
    sources = [{"files": "buoys.csv", **buoys}, {"files": "anchors.csv", **anchors}]
    dap.run(
        write_recipe(background={"files": "members/*.nc"}, observations=sources, analysis=options)
    )
    analysis, feedback, learnt = (
        read(group=group) for group in ("analysis", "feedback", "estimates")
    )
    assert np.abs(learnt.variance_factor[-1] - 1).max() > 0.01

    background = dap.open_ensemble("members/*.nc")
    background = background.load() if kind == "numpy" else background.chunk(lon=5)
    tables = [dap.open_observations(**source) for source in sources]
    estimates = None
    for time in TIMES:
        result = dap.assimilate(background.sel(time=[time]), tables, estimates=estimates, **options)
        result.estimates.to_netcdf("estimates.nc")  # they serve after being saved
        estimates = xr.load_dataset("estimates.nc")
        assert dask.is_dask_collection(result.analysis) == (kind == "dask")
        xr.testing.assert_allclose(result.analysis, analysis.sel(time=[time]), rtol=0, atol=1e-9)
        own = feedback.isel(obs=feedback.analysis_time == time)
        xr.testing.assert_allclose(result.feedback, own, rtol=0, atol=1e-9)
        for name in ("variance_factor", "error_std", "observation_bias"):
            np.testing.assert_allclose(
                estimates[name], learnt[name].sel(time=time), rtol=0, atol=1e-9
            )
    together = dap.assimilate(background, tables, **options)
    xr.testing.assert_allclose(together.analysis, analysis, rtol=0, atol=1e-9)
    xr.testing.assert_allclose(together.estimates, estimates, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda own: own, {}, "no option of this call uses variance_factor"),
        (lambda own: own, {"adaptive": {"field": True}}, "has the dimensions"),
        (lambda own: own[["variance_factor"]], {"adaptive": True}, "they lack"),
        (lambda own: 1.2, {"adaptive": True}, "not an xarray Dataset"),
    ],
)
def test_estimates_that_do_not_suit_the_call_are_refused(change, options, message):
    estimates = dap.assimilate(globe(), soundings(), inflation={"adaptive": True}).estimates
    with pytest.raises(dap.InputError, match=message):
        dap.assimilate(globe(), soundings(), estimates=change(estimates), inflation=options)


def test_with_nothing_to_learn_the_estimates_are_empty_and_cost_nothing():
    result = dap.assimilate(globe().chunk(lat=3), soundings())
    with dask.config.set(scheduler=never):
        assert not result.estimates.variables
        dap.assimilate(globe().chunk(lat=3), soundings(), estimates=result.estimates)


def test_a_bias_needs_an_anchor_in_a_call_too():
    with pytest.raises(dap.InputError, match=r"observations\.0\.bias: with no anchor"):
        dap.assimilate(globe(), {"data": soundings(), "bias": True})


def test_an_opened_ensemble_is_lazy_and_holds_the_files_values(files):
    with dask.config.set(scheduler=never):
        background = dap.open_ensemble("members/m{member}.nc", variables=["air_temperature"])
    assert list(background.data_vars) == ["t"]
    assert background.t.dims == ("realization", "time", "level", "lat", "lon")
    assert background.t.chunks
    np.testing.assert_array_equal(background.time, TIMES)
    np.testing.assert_array_equal(background.t, files.t.transpose("member", ...))
    with pytest.raises(dap.InputError, match="Did you mean 'variables'"):
        dap.open_ensemble("members/*.nc", variabels=["t"])


def test_the_keys_of_the_grid_go_with_the_dataset(here):
    members = np.random.default_rng(0).normal(size=(5, 8))
    xr.Dataset({"u": (("draw", "ring"), members)}).to_netcdf("ring.nc")
    layout = {"coordinates": {"member": "draw", "x": "ring"}, "periodic": "ring"}
    table = pd.DataFrame({"ring": [7.5], "value": 1.0, "error_std": 1.0})
    background = dap.open_ensemble("ring.nc", **layout)
    np.testing.assert_allclose(
        dap.observe(2 * background.u, table)[:, 0], members[:, [0, 7]].sum(axis=1)
    )


def test_a_static_ensemble_serves_any_time(files):
    background = dap.open_ensemble("members/m0.nc", static={})
    table = soundings().assign(time=np.datetime64("1900-01-01"))
    analysis = dap.assimilate(background, table, times=["1900-01-01", "1900-01-02"]).analysis
    np.testing.assert_allclose(analysis.t_mean[1], files.t.isel(member=0).mean("time"))
    assert analysis.t_increment[0].any()


@pytest.mark.parametrize("kind", ["numpy", "dask", "regions"])
def test_observe_is_xarrays_interpolation(files, as_if_large, kind):
    table = (
        soundings(60)
        .assign(time=NOON + np.arange(60) * np.timedelta64(17, "m"))
        .drop(columns="error_std")
    )
    table = table.assign(longitude=table.longitude % 330)
    table.loc[7, "pressure_hpa"] = 100
    background = dap.open_ensemble("members/*.nc")
    if kind == "regions":
        as_if_large()
    with dask.config.set(scheduler="synchronous" if kind == "numpy" else never):
        hx = dap.observe(background.load() if kind == "numpy" else background.chunk(lat=3), table)
    at = table.rename_axis("obs").to_xarray()
    field = files.t.assign_coords(level=np.log(files.level))
    expected = field.interp(
        time=at.time, level=np.log(at.pressure_hpa), lat=at.latitude, lon=at.longitude
    )
    assert hx.dims == ("realization", "obs")
    np.testing.assert_allclose(hx, expected.transpose("member", "obs"), atol=1e-9)
    assert statuses(hx)[6:8] == ["monitored", "above_top"]
    np.testing.assert_array_equal(hx.value, table.value)


def test_observe_warns_of_rows_beyond_the_backgrounds_times(caplog):
    dap.observe(globe(), soundings(2).assign(time=[NOON, NOON + 48 * HOUR]))
    assert "do not reach 1 observation" in caplog.text


def test_an_opened_table_has_our_names_and_can_be_selected_and_saved(here):
    Path("odd.csv").write_text(
        "Stn;Date;Lat;Long;Level (hPa);Temp;QC\n"
        "A;01.01.2020 13:00;10,5;20;500;-3,5;ok\n"
        "B;01.01.2020 13:00;30,5;40;500;-9999;ok\n"
        "C;01.01.2020 14:00;50,5;60;500;-2,5;bad\n"
    )
    keys = {
        "columns": {"station": "Stn", "value": "Temp", "pressure_hpa": "Level (hPa)"},
        "quality": {"column": "QC", "accept": "ok"},
        **{"variable": "t", "units": "degC", "error_std": 0.5, "time_zone": "Europe/Berlin"},
    }
    table = dap.open_observations("odd.csv", **keys)
    np.testing.assert_array_equal(table.time, [NOON, NOON, NOON + HOUR])
    np.testing.assert_array_equal(table.value, [-3.5, np.nan, -2.5])
    assert table.station.values.tolist() == ["A", "B", "C"]
    expected = dap.assimilate(globe(), {"data": "odd.csv", "name": "odd", **keys}).feedback
    assert statuses(expected) == ["assimilated", "missing_value", "flagged"]
    table.to_netcdf("table.nc")
    for own in (table, xr.load_dataset("table.nc")):
        xr.testing.assert_equal(dap.assimilate(globe(), own).feedback, expected)
    selected = dap.assimilate(globe(), table.where(table.latitude > 20, drop=True)).feedback
    assert statuses(selected) == ["missing_value", "flagged"]


@pytest.mark.parametrize(
    "dates", [["2001-02-30T06:00", "2001-03-01T06:00"], ["2001-02", "2001-03"]]
)
def test_an_opened_table_keeps_a_models_dates_and_the_periods_of_bare_ones(here, dates):
    attributes = {"units": "days since 2001-02-01", "calendar": "360_day", "bounds": "ends"}
    means = xr.concat([globe(seed=n).drop_vars("time") for n in range(2)], "time")
    means = means.assign_coords(
        time=("time", [15, 45], attributes), ends=(("time", "two"), [[0, 30], [30, 60]])
    )
    means.to_netcdf("means.nc")
    soundings(2).assign(time=dates).to_csv("table.csv", index=False)
    found = dap.assimilate(
        dap.open_ensemble("means.nc"), dap.open_observations("table.csv")
    ).feedback
    assert [time.month for time in found.analysis_time.values] == [2, 3]
    assert statuses(found) == ["assimilated"] * 2


def test_a_variable_is_found_by_its_standard_name_once_it_meets_the_background(here):
    table = soundings().drop(columns="variable").rename_axis("obs").to_xarray().rename(value="TEMP")
    table.TEMP.attrs = {"standard_name": "air_temperature", "units": "K"}
    table.to_netcdf("buoys.nc")
    opened = dap.open_observations("buoys.nc", variable="t")
    xr.testing.assert_equal(
        dap.assimilate(globe(), opened).analysis, dap.assimilate(globe(), soundings()).analysis
    )
