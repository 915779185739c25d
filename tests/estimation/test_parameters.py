from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import da_pipeline as dap
from tests import textbook
from tests.linear import SITES, START, observations, write_linear_case
from tests.samples import HOUR, NOON, read, write_recipe

SEEN = []


def drifting(state, times, rate=0.0):
    """Each site drifts at `rate`, or at its own `source`, which this model does not return."""
    hours = (times - state.time.values)[:, None] / HOUR
    SEEN.append(state.source.values if "source" in state else rate)
    return xr.Dataset({"u": (("time", "site"), state.u.values + hours * SEEN[-1])})


def run(parameters, table=None, source=None, **analysis):
    SEEN.clear()
    recipe = write_linear_case(table, parameters=parameters, **analysis)
    if source is not None:
        xr.load_dataset("members.nc").assign(source=("site", source)).to_netcdf("members.nc")
    dap.run(recipe, overrides={"compute.workers": 1}, model=drifting)


@pytest.mark.parametrize("options", [{}, {"rotate": True}])
def test_a_number_is_the_kalman_filters_on_the_longer_state(here, options):
    table = observations()
    run({"rate": {"start": 0.5, "std": 2, "min_spread": 0}}, observations([]), **options)
    state = np.column_stack(
        [
            read().u[:, 0] - 3 * read(group="estimates").rate[0].values[:, None],
            read(group="estimates").rate[0],
        ]
    )
    assert (state[:, -1].mean(), state[:, -1].std(ddof=1)) == pytest.approx((0.5, 2))
    np.testing.assert_allclose(np.cov(state[:, :-1].T), np.cov(START.T))

    Path("out").rename("free")
    run({"rate": {"start": 0.5, "std": 2, "min_spread": 0}}, table, **options)
    operator = np.column_stack([np.eye(SITES)[table.site], (table.time - NOON) / HOUR])
    mean, covariance = textbook.kalman(
        state.mean(axis=0),
        np.cov(state.T),
        operator,
        table.value.values,
        np.diag(table.error_std**2),
    )
    learnt = read(group="estimates").isel(time=-1)
    assert learnt.rate_mean == pytest.approx(mean[-1], abs=1e-9)
    assert learnt.rate_spread == pytest.approx(covariance[-1, -1] ** 0.5, abs=1e-9)


def test_a_number_has_its_own_inflation_and_bounds(here):
    options = {"start": 0, "std": 0.01, "variance_factor": 4}
    run({"rate": options}, observations([]), inflation={"variance_factor": 9, "rtps": 0.5})
    np.testing.assert_allclose(read(group="estimates").rate_spread, [0.01, 0.02, 0.04, 0.08])
    Path("out").rename("free")
    run({"rate": {"start": 1, "std": 1, "min": 0.5, "min_spread": 0.5}})
    assert min(SEEN) == 0.5
    assert np.std(SEEN[-6:]) > 0.1


def test_a_field_in_the_files_is_perturbed_handed_over_and_kept(here):
    options = {"std": 0.5, "length": 1, "max": 3.1}
    run(
        {"source": options},
        observations([]).assign(variable="u"),
        [0.0, 1, 2, 3],
        inflation={"variance_factor": 2},
    )
    source = read().source
    np.testing.assert_allclose(source.mean("realization")[0, :2], [0, 1], atol=1e-12)
    assert source.max() == 3.1
    assert read().source_spread.min() > 0.05
    np.testing.assert_allclose(source[:, -1], source[:, 0], atol=1e-12)
    np.testing.assert_allclose(np.sort(SEEN[-6:], axis=0), np.sort(source[:, -1], axis=0))


def test_a_program_gets_each_members_number(here):
    Path("model.py").write_text(
        "import shutil, sys, netCDF4\n"
        "shutil.copyfile('input.nc', 'output.nc')\n"
        "with netCDF4.Dataset('output.nc', 'a') as file:\n"
        "    file['u'][:] = float(sys.argv[1])\n"
        "    file['time'][...] += 1\n"
    )
    for member in range(2):
        time = ((), 0, {"units": "hours since 2020-01-01 12:00"})
        xr.Dataset({"u": ("site", START[member])}, {"site": range(SITES), "time": time}).to_netcdf(
            f"m{member}.nc"
        )
    observations([]).to_csv("table.csv")
    recipe = write_recipe(
        model={"command": ["{python}", "{recipe_folder}/model.py", "{rate}"]},
        background={"files": "m{member}.nc"},
        analysis={
            "times": ["2020-01-01T13:00"],
            "window": ["-1h", "0h"],
            "parameters": {"rate": {"start": 5, "std": 1}},
        },
    )
    dap.run(recipe)
    np.testing.assert_allclose(np.sort(read().u[:, 0, 0]), [5 - 0.5**0.5, 5 + 0.5**0.5])
    np.testing.assert_allclose(read().u[:, 0, 0], read(group="estimates").rate[0])


@pytest.mark.parametrize(
    "loop", [{}, {"analysis.running_in_place": {}}, {"analysis.outer_loop": {}}]
)
@pytest.mark.slow
def test_the_forcing_of_lorenz96_is_found(here, loop):
    short = {"analysis.times.end": "2000-03-15", "twin.spin_up": 100}
    found = dap.run("lorenz96-forcing", overrides=short | loop)["estimates"]
    assert found["forcing_mean"]["mean"] == pytest.approx(8, rel=0.02)


@pytest.mark.slow
def test_a_tracers_flux_is_found(here):
    dap.run("tracer-flux", overrides={"analysis.times.end": "2000-01-05"})
    last = read("out/tracer-flux").isel(time=-1)
    assert xr.corr(last.flux_mean, last.flux_truth) > 0.8
