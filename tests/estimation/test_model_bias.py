from functools import partial

import dask.array
import numpy as np
import pytest
import xarray as xr

import da_pipeline as dap
from da_pipeline.estimation.low_dimensional import trained
from tests import textbook
from tests.linear import HOURLY, SITES, START, observations, write_linear_case
from tests.samples import HOUR, NOON, read

assert_close = partial(np.testing.assert_allclose, rtol=0, atol=1e-9)
CYCLE = np.linalg.matrix_power(HOURLY, 3)
MICROSECONDS = 3600 * 10**6


@pytest.mark.parametrize("method", ["dee_da_silva", "simplified"])
def test_the_two_stage_filters_follow_their_formulas(here, method):
    table, alpha, mu = observations(np.repeat([3, 6, 9, 12], 3)), 0.4, 0.9
    dap.run(
        write_linear_case(table, model_bias={"method": method, "gain": alpha, "persistence": mu})
    )
    analysis, learnt = read(), read(group="estimates")
    mean, covariance, bias = START.mean(axis=0), np.cov(START.T), np.zeros(SITES)
    for index, (_, own) in enumerate(table.groupby("time")):
        forecast, covariance, bias = CYCLE @ mean, CYCLE @ covariance @ CYCLE.T, mu * bias
        h, r, y = np.eye(SITES)[own.site], np.diag(own.error_std**2), own.value.values
        if method == "dee_da_silva":
            gain = alpha * covariance @ h.T @ np.linalg.inv((1 + alpha) * h @ covariance @ h.T + r)
            bias = bias - gain @ (y - h @ (forecast - bias))
        mean, covariance = textbook.kalman(forecast - bias, covariance, h, y, r)
        if method == "simplified":
            bias = bias - alpha * (mean - (forecast - bias))
        assert_close(analysis.u_mean[index], mean)
        assert_close(learnt.u_bias[index], bias)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "simplified"},
        {"method": "augmented", "std": {"state": 0.02}, "length": 3},
        {"method": "low_dimensional", "training": {"cycles": 200}},
    ],
    ids=lambda one: one["method"],
)
def test_the_estimate_resembles_the_forcing_that_the_model_lacks(here, options):
    short = {"analysis.times.end": "2000-05-01", "twin.spin_up": 300}
    summary = dap.run("lorenz96-model-bias", overrides=short | {"analysis.model_bias": options})
    bias = read("out/lorenz96-model-bias", "estimates").state_bias[-1]
    assert xr.corr(bias, -np.sin(2 * np.pi * bias.site / 40)) > 0.8
    assert summary["analysis_rmse"] < 0.59  # the best that the slides reach with inflation alone


@pytest.mark.parametrize("lazy", [False, True])
def test_the_modes_are_those_of_the_cross_covariance(lazy):
    random = np.random.default_rng(0)
    forecasts, errors, probe = *random.normal(size=(2, 30, 50)), random.normal(size=50)
    times = np.arange(30) * 6 * MICROSECONDS
    shaped = [one.reshape(30, 2, 25) for one in (forecasts, forecasts - errors)]
    model = trained(
        *(dask.array.from_array(one, (-1, -1, 7)) if lazy else one for one in shaped), times, 1, 3
    )

    clock = np.column_stack(
        [np.ones(30), np.cos(np.arange(30) * np.pi / 2), np.sin(np.arange(30) * np.pi / 2)]
    )
    anomalies = forecasts - forecasts.mean(axis=0)
    rest = errors - clock @ np.linalg.lstsq(clock, errors)[0]
    modes = np.linalg.svd(rest.T @ anomalies)[2][:3]
    fit = np.linalg.lstsq(np.hstack([clock, anomalies @ modes.T]), errors)[0]
    expected = np.append(clock[1], modes @ (probe - forecasts.mean(axis=0))) @ fit
    assert_close(model.error(probe.reshape(2, 25), times[1]).ravel(), expected)


def write_training(hours):
    """With a planted mean and daily cycle."""
    random = np.random.default_rng(2)
    forecasts = xr.DataArray(
        random.normal(size=(len(hours), SITES)), {"time": NOON + HOUR * hours, "site": range(SITES)}
    )
    forecasts.to_dataset(name="u").to_netcdf("forecasts.nc")
    (forecasts - planted(forecasts))[1:].to_dataset(name="u").to_netcdf("references.nc")
    training = {"forecasts": "forecasts.nc", "references": "references.nc"}
    return {"method": "low_dimensional", "training": training, "modes": 1}


def planted(forecasts):
    daily = np.cos(2 * np.pi * (forecasts.time.dt.hour - 5) / 24) * (1 + forecasts.site)
    return 0.3 + 0.2 * daily


def test_training_from_files_recovers_a_daily_cycle(here):
    options = write_training(-5 * np.arange(1, 30)[::-1])
    dap.run(write_linear_case(observations([]), model_bias=options))
    bias = read(group="estimates").u_bias
    assert_close(bias, planted(bias))
    assert_close(read().u_mean[0], CYCLE @ START.mean(axis=0) - planted(bias)[0])


@pytest.mark.parametrize(
    ("hours", "message"),
    [(24 * np.arange(20), "too few times of day"), (np.arange(4), "3 cases cannot settle 4 terms")],
)
def test_training_that_cannot_serve_is_refused(here, hours, message):
    with pytest.raises(dap.InputError, match=message):
        dap.run(write_linear_case(model_bias=write_training(hours)))
