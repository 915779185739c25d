import numpy as np
import pytest

import da_pipeline as dap
from tests import ring
from tests.samples import read, statuses

ANCHOR = {"name": "anchor", "files": "anchor.csv", "unbiased": True}


def run(table, times, **source):
    """The truth is zero, and so is the mean of a background that is very sure of itself."""
    background = 1e-4 * ring.members(times)
    ring.reports(times, sites=[0], std=0).assign(station="A").to_csv("anchor.csv")
    dap.run(ring.write_ring_case(background, table, source, [ANCHOR]))
    return read(group="estimates").observation_bias, read(group="feedback")


@pytest.mark.slow
def test_predictors_of_any_size_are_fitted(here):
    table = ring.reports(60, std=0)
    table["angle"] = 1e5 + 1e3 * np.random.default_rng(0).normal(size=len(table))
    table["value"] = 0.5 + 2e-3 * (table.angle - 1e5) - 0.1 * table.time.dt.hour / 6
    table.loc[3, "angle"] = np.nan
    bias, feedback = run(table, 60, bias={"predictors": ["angle", "hour / 6"], "memory": 5})
    assert list(bias.bias_term) == ["ring/u", "ring/u × angle", "ring/u × hour / 6"]
    np.testing.assert_allclose(bias[-1], [-199.5, 2e-3, -0.1], rtol=0.01)
    last = feedback.isel(obs=slice(-13, -1))
    np.testing.assert_array_equal(last.value, table.value[-12:])
    np.testing.assert_allclose(last.bias, last.value, atol=0.01)
    assert statuses(feedback)[3] == "missing_value"


@pytest.mark.parametrize("use", ["assimilate", "monitor"])
def test_each_station_learns_from_its_first_report_on(here, use):
    table = ring.reports(3, sites=[4, 7]).assign(value=[1.0, 9, 1, -2, 1, -2]).drop(1)
    bias, _ = run(table, 3, bias={"by": "station", "memory": 1e12}, use=use)
    # Each step is damped as by five more reports.
    np.testing.assert_allclose(bias.sel(bias_term="ring/u/S4"), [1 / 6, 2 / 7, 3 / 8], atol=1e-3)
    np.testing.assert_allclose(bias.sel(bias_term="ring/u/S7"), [np.nan, -2 / 6, -4 / 7], atol=1e-3)


def test_withheld_rows_teach_nothing(here):
    table = ring.reports(2, sites=[4, 7]).assign(value=[5.0, 0, 5, 0])
    bias, _ = run(table, 2, bias=True, withhold={"every": 2})
    np.testing.assert_allclose(bias, 0, atol=1e-3)


def test_a_missing_predictor_is_named(here):
    with pytest.raises(
        dap.InputError, match=r"table.csv has no column 'angel'.*Did you mean 'angle'"
    ):
        run(ring.reports().assign(angle=1), 1, bias={"predictors": "angel"})


@pytest.mark.slow
def test_the_shipped_recipe_finds_its_planted_biases(here):
    found = dap.run("lorenz96-station-bias", overrides={"analysis.times.end": "2001-01-01"})[
        "estimates"
    ]
    assert found["observation_bias, stations/state/11"]["last"] == pytest.approx(1.5, rel=0.1)
    assert found["observation_bias, stations/state/30"]["last"] == pytest.approx(-1, rel=0.1)
