from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from da_pipeline.recipe.shipped import shipped_recipes
from tests import textbook
from tests.samples import assert_products_follow_cf, cli, globe, read, soundings, write_case

HUNDRED = {
    "analysis.times.end": "2000-01-26T00:00",
    "twin.spin_up": 30,
    "output.times_per_file": 100,
}


def lorenz96(**overrides):
    return dap.run("lorenz96", output="out", overrides=HUNDRED | overrides, overwrite=True)


@pytest.mark.parametrize("name", shipped_recipes())
@pytest.mark.slow
def test_shipped_recipes_pass_their_check(here, name, request):
    if name == "weather-1903":
        Path("data").symlink_to(request.getfixturevalue("data"))
        assert "730 analyses" in cli("check", name).stdout
        return
    if name == "era5":
        assert "once a run has downloaded" in cli("check", name).stdout
        return
    end = "1982-01-02" if name.startswith("speedy") else "2000-01-05"
    assert cli("check", name, "--set", f"analysis.times.end={end}").exit_code == 0


def test_the_summary_is_the_products_error_after_the_spin_up(here):
    summary = lorenz96(**{"analysis.smoother": True})
    analysis, smoother, feedback = read(), read(group="smoother"), read(group="feedback")

    def mean_rms(values):
        return np.sqrt((values**2).mean("site"))[30:].mean().item()

    error = analysis.state_mean - analysis.state_truth
    assert summary["spin_up"] == 30
    assert summary["analysis_rmse"] == pytest.approx(mean_rms(error))
    assert summary["background_rmse"] == pytest.approx(mean_rms(error - analysis.state_increment))
    assert summary["analysis_spread"] == pytest.approx(mean_rms(analysis.state_spread))
    assert summary["smoother_rmse"] == pytest.approx(
        mean_rms(smoother.state_mean - smoother.state_truth)
    )
    assert summary["smoother_rmse"] < summary["analysis_rmse"] < 0.3
    noise = feedback.value.values - analysis.state_truth.values.ravel()
    assert (noise.mean(), noise.std()) == pytest.approx((0, 1), abs=0.05)
    assert_products_follow_cf()


def test_4d_beats_fgat_which_beats_3d(here):
    long_window = {
        "analysis.times": {"start": "2000-01-01", "end": "2000-03-01", "every": "1d"},
        "analysis.window": ["-1d", "0h"],
        "analysis.inflation.variance_factor": 1.6,
        "background.from_model.members": 15,
        "observations.0.simulate.interval": "6h",
    }
    errors = [
        lorenz96(**long_window, **{"analysis.timing": one})["analysis_rmse"]
        for one in ("4d", "fgat", "3d")
    ]
    assert errors == sorted(errors)
    assert read(group="feedback").sizes["obs"] == 61 * 4 * 40


def test_the_truth_may_have_a_model_of_its_own(here):
    perfect, truth = lorenz96()["analysis_rmse"], read().state_truth
    wrong = lorenz96(**{"twin.model": {"name": "lorenz96"}, "model.parameters.forcing": 6})
    xr.testing.assert_equal(read().state_truth, truth)
    assert wrong["analysis_rmse"] > 2 * perfect


def test_starts(here):
    def first_error_and_spread(**start):
        figures = lorenz96(
            **{
                "background.from_model": {"members": 30, **start},
                "analysis.times.end": "2000-01-01T06:00",
            }
        )
        return figures["background_rmse"], figures["background_spread"]

    assert first_error_and_spread(start="cold") == pytest.approx((3.6, 3.6), rel=0.3)
    assert first_error_and_spread(start="warm") == pytest.approx((0.36, 0.36), rel=0.3)
    assert first_error_and_spread(start="cold", spread=0.1) == pytest.approx((5.1, 0.36), rel=0.3)


def test_networks(here):
    table = pd.DataFrame(
        {"time": ["2000-01-01T06:00", "2000-01-01T12:00"], "site": [3, 7.5], "error_std": 1e-6}
    )
    table.to_csv("real.csv", index=False)
    sources = [
        {"name": "nth", "simulate": {"every": 16}, "error_std": 1},
        {"name": "random", "simulate": {"stations": 5}, "error_std": 1},
        {"name": "real", "simulate": {"like_table": True}, "files": "real.csv"},
    ]
    lorenz96(observations=sources, **{"analysis.times.end": "2000-01-01T12:00"})
    feedback, truth = read(group="feedback").to_dataframe(), read().state_truth
    assert list(feedback[feedback.source == "nth"].site) == [0, 16, 32] * 2
    assert feedback[feedback.source == "random"].site.value_counts().tolist() == [2] * 5
    np.testing.assert_allclose(
        feedback[feedback.source == "real"].value, [truth[0, 3], truth[1, 7:9].mean()], atol=1e-5
    )


def test_a_truth_among_the_members_of_an_offline_ensemble(here):
    Path("r.yaml").write_text(
        "background: {catalog: demo-atmosphere}\n"
        "twin: {truth_member: 0}\n"
        "observations: [{simulate: {stations: 300}, error_std: 0.5}]\n"
        "analysis: {localization: {cutoff_km: 3500}}\n"
    )
    summary = dap.run("r.yaml")
    assert summary["members"] == 30
    assert summary["analysis_rmse"] < 0.6 * summary["background_rmse"]
    assert_products_follow_cf("out/r")


def long_run():
    years = [cftime.datetime(year, 7, 1, calendar="noleap") for year in range(850, 862)]
    return globe(12)[["ps"]].drop_vars("time").rename(member="time").assign_coords(time=years)


def test_a_static_ensemble_serves_every_time_unchanged(here):
    table = soundings(2).assign(
        variable="ps",
        value=[100050.0, 99900],
        error_std=50,
        latitude=0,
        longitude=30,
        time=["1200-07", "1201-07"],
    )
    options = {"times": {"start": "1200-07-01", "end": "1201-07-01", "every": "1y"}}
    static = {"start": "0852-01-01", "end": "0859-12-31"}
    dap.run(
        write_case(long_run(), table, analysis=options), overrides={"background.static": static}
    )
    members = long_run().ps.values[2:10]
    for index in range(2):
        expected = textbook.letkf(members, members[:, 3, 1:2], table.value[index : index + 1], 50)
        np.testing.assert_allclose(read().ps[:, index], expected, rtol=1e-12)
    lazy = dap.assimilate(long_run().chunk(lat=3), table, layout={"static": static}, **options)
    xr.testing.assert_allclose(lazy.analysis, read())


def test_a_static_draw_follows_the_seed(here):
    def labels(seed):
        layout, table = {"static": {"members": 4}}, soundings(0).assign(variable="ps")
        return list(
            dap.assimilate(
                long_run(), table, layout=layout, times="1200-07-01", seed=seed
            ).analysis.member_label.values
        )

    assert labels(1) == labels(1) != labels(2)
    assert len(set(labels(1))) == 4


def test_a_static_truth_may_not_be_a_member(here):
    sources = [{"simulate": {"stations": 5}, "error_std": 1}]
    recipe = write_case(
        long_run(), twin={}, observations=sources, analysis={"times": ["0855-07-01"]}
    )
    with pytest.raises(dap.InputError, match="is itself a member"):
        dap.run(recipe, overrides={"background.static": {}})
