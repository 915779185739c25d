import json
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from da_pipeline.cycling import recording
from da_pipeline.products.folder import Folder
from tests.samples import HOUR, NOON, assert_products_follow_cf, globe, read, soundings, write_case


def two_times(**sections):
    background = xr.concat([globe(), globe(seed=1)], "time").assign_coords(
        time=[NOON, NOON + 6 * HOUR]
    )
    return write_case(
        background, soundings(12).assign(time=NOON + HOUR * np.arange(12)), **sections
    )


def contents(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_the_folder_holds_what_the_manual_says(here):
    summary = dap.run(two_times())
    stamps = ["20200101T120000.nc", "20200101T180000.nc"]
    names = {
        "restart/checkpoint.json",
        "recipe.yaml",
        "summary.json",
        *(f"{group}/{one}" for group in ("analysis", "feedback") for one in stamps),
    }
    assert {path.relative_to("out").as_posix() for path in contents()} == names
    assert json.loads(Path("out/summary.json").read_text()) == summary
    assert summary["observations"] == {"assimilated": 10, "in_no_window": 2}
    with xr.open_mfdataset("out/analysis/*.nc") as analysis:
        assert analysis.t.dims == ("realization", "time", "level", "lat", "lon")
        assert analysis.t_mean.shape == (2, 3, 7, 12)
        assert analysis.attrs["da_pipeline_format"] == 1
        assert "_FillValue" not in analysis.lat.encoding
    feedback = read(group="feedback")
    assert feedback.status.attrs["flag_meanings"].startswith("assimilated monitored ")
    misfit = np.sqrt(((feedback.value - feedback.analysis) ** 2).mean())
    assert summary["sources"]["sondes"]["t"]["assimilated"]["analysis_rms"] == pytest.approx(misfit)
    assert_products_follow_cf()


def test_the_saved_recipe_runs_again_from_anywhere(here):
    dap.run(two_times())
    dap.run("out/recipe.yaml", output="again")
    xr.testing.assert_equal(read("again"), read())
    assert "window: [-3h, 3h]" in Path("out/recipe.yaml").read_text()


def awkward():
    background = globe().assign_coords(
        member=list("fedcba"), time=cftime.datetime(850, 2, 30, calendar="360_day")
    )
    background.t.attrs |= {
        "standard_name": "unknown",
        "valid_range": [0.0, 1.0],
        "units": "C",
        "cell_measures": "area: gone",
    }
    background.ps.attrs |= {
        "standard_name": "air_temperature",
        "grid_mapping": "gone",
        "cell_methods": "step: sum",
    }
    background["q"] = (
        background.ps.copy()
        .drop_attrs()
        .assign_attrs(units="furlongs-ish", standard_name="made_up")
    )
    background.lat.attrs |= {"bounds": "lat_edges", "units": "degrees"}
    background.lon.attrs["bounds"] = "gone"
    background["lat_edges"] = (
        ("lat", "two"),
        np.clip(background.lat.values[:, None] + [-15, 15], -90, 90),
    )
    return background, soundings(), {"cutoff_km": 5000}


def cartesian():
    values = np.random.default_rng(0).normal(size=(4, 2, 5, 6))
    coordinates = {
        "x": ("x", np.arange(6), {"axis": "X"}),
        "y": np.arange(5),
        "z": ("z", [1.0, 9.0], {"units": "m"}),
    }
    table = pd.DataFrame({"x": [1.5], "y": [2], "height_m": 3, "value": 0.0, "error_std": 1})
    return xr.Dataset({"u": (("member", "z", "y", "x"), values)}, coordinates), table, {"cutoff": 3}


def bad_rows():
    table = soundings(4).assign(
        time=["2020-01-01T12:00", "", "2020-01-01T12:00", "2020-01-01T12:00"]
    )
    table.loc[2, "latitude"], table.loc[3, ["variable", "value"]] = np.nan, ("ps", 1e5)
    return globe(), table, {"cutoff_km": 5000}


def regional():
    background = globe().isel(lon=[10, 11, 0, 1]).rename(level="k")
    background["k"] = ("k", [1, 2, 3], {"units": "level", "positive": "down", "axis": "z"})
    background["soil"] = background.ps.expand_dims(depth=[0.1, 1], axis=1)
    background.depth.attrs["units"] = "m"
    return background, soundings().assign(k=2), {"cutoff_km": 5000}


def no_rows():
    return globe().drop_vars("time"), soundings(0), {"cutoff_km": 5000}


@pytest.mark.parametrize("case", [awkward, cartesian, bad_rows, regional, no_rows])
def test_products_follow_cf_and_equal_the_python_result(here, case):
    background, table, localization = case()
    dap.run(write_case(background, table, analysis={"localization": localization}))
    assert_products_follow_cf()
    result = dap.assimilate(
        background, {"data": table, "name": "sondes"}, localization=localization
    )
    xr.testing.assert_allclose(read(), result.analysis)
    xr.testing.assert_allclose(read(group="feedback"), result.feedback)
    result.analysis.to_netcdf("saved.nc")
    result.feedback.to_netcdf("saved-feedback.nc")


def test_clips_and_partly_masked_cells_are_counted(here):
    background = globe()
    background.ps[1, 0, :2] = np.nan
    summary = dap.run(write_case(background, analysis={"bounds": {"t": {"min": 269.5}}}))
    unbounded = dap.assimilate(background, soundings()).analysis
    assert summary["fields"]["t"]["clipped_values"] == (unbounded.t < 269.5).sum() > 0
    assert summary["fields"]["ps"]["partly_masked_cells"] == 2


def test_finished_products_are_replaced_only_on_request(here):
    recipe = two_times()
    dap.run(recipe)
    Path("out/analysis/mine.nc").write_text("not a product")
    before = contents()
    with pytest.raises(dap.InputError, match="--overwrite"):
        dap.run(recipe, overrides={"analysis.localization.cutoff_km": 4000})
    with pytest.raises(dap.InputError, match="does not convert"):
        dap.run(recipe, overrides={"observations.0.units": "m"}, overwrite=True)
    assert contents() == before
    dap.run(recipe, overrides={"analysis.times": ["2020-01-01T18:00"]}, overwrite=True)
    assert {path.name for path in contents("out/analysis")} == {"20200101T180000.nc", "mine.nc"}


def test_an_interrupted_write_leaves_no_file(here, monkeypatch):
    def interrupted(*arguments):
        arguments[-1].write_text("half")
        raise KeyboardInterrupt

    recipe = two_times()
    monkeypatch.setattr(recording, "write_analyses", interrupted)
    with pytest.raises(KeyboardInterrupt):
        dap.run(recipe)
    assert not Path("out").exists()


def test_inputs_are_never_overwritten(here):
    Path(two_times()).rename("recipe.yaml")
    with pytest.raises(dap.InputError, match="this input would be replaced"):
        dap.run("recipe.yaml", output=".", overwrite=True)


def test_two_runs_cannot_share_a_folder(here):
    with (
        Folder(Path("out")).publisher(),
        pytest.raises(dap.InputError, match="another run"),
    ):
        dap.run(two_times())


def test_opening_what_is_no_product(here):
    with pytest.raises(dap.InputError, match="holds no analysis files"):
        dap.open_reanalysis("out")
    dap.run(write_case())
    read().assign_attrs(da_pipeline_format=99).to_netcdf("out/analysis/20200101T120000.nc")
    with pytest.raises(dap.InputError, match="Upgrade"):
        dap.open_reanalysis("out")
