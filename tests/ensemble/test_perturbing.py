"""Members that are made from a single state."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from tests.samples import globe, read, soundings, write_recipe

X = np.arange(60.0)


def members_of(state, **perturb):
    return dap.open_ensemble(state, perturb={"members": 2000, "length": 4} | perturb).load()


@pytest.fixture
def state(here):
    xr.Dataset({"u": ("x", np.where(X < 58, 5.0, np.nan))}, {"x": X}).to_netcdf("state.nc")
    return "state.nc"


def test_the_noise_has_the_stated_size_and_length_and_keeps_the_mean_and_the_mask(state):
    u = members_of(state, std={"u": 2}).u.values.reshape(2000, -1)
    assert np.isnan(u[:, 58:]).all()
    noise = u[:, :58] - 5
    np.testing.assert_allclose(noise.mean(axis=0), 0, atol=1e-12)
    assert noise.std() == pytest.approx(2, rel=0.05)
    # The 128 wavenumbers give a correlation to within about 0.06.
    assert (noise[:, 4:] * noise[:, :-4]).mean() / noise.var() == pytest.approx(
        np.exp(-0.5), abs=0.12
    )


def test_lognormal_noise_stays_positive_and_keeps_the_mean(state):
    u = members_of(state, lognormal_std={"u": 0.5}).u
    assert u.min() > 0
    assert (u.mean(), np.log(u).std()) == pytest.approx((5, 0.5), rel=0.05)


def test_the_members_keep_their_bounds_whatever_the_chunks(here):
    perturb = {"members": 8, "std": {"t": 30}, "length_km": 3000, "length_levels": 1}
    globe().isel(member=0, drop=True).to_netcdf("members.nc")
    soundings().to_csv("table.csv")
    recipe = write_recipe(
        background={"files": "members.nc", "perturb": perturb},
        observations=[{"files": "table.csv", "use": "monitor"}],
        analysis={"bounds": {"t": {"min": 250}}},
    )
    assert dap.run(recipe)["fields"]["t"]["clipped_values"] < 20  # by rounding alone
    dap.run(recipe, output="tiled", overrides={"compute.chunks": {"lat": 3, "lon": 5}})
    assert (read().t == 250).mean() > 0.05
    xr.testing.assert_allclose(read().t, read("tiled").t)


def test_a_model_of_one_point_needs_no_file(here):
    pd.DataFrame({"value": [3.0], "variable": "soil", "error_std": 1e-6}).to_csv("table.csv")
    background = {"state": {"soil": 2, "snow": 1}, "perturb": {"members": 5, "std": {"soil": 1}}}
    dap.run(write_recipe(background=background, analysis={}))
    np.testing.assert_allclose(read().soil, 3, atol=1e-4)


@pytest.mark.parametrize(
    ("perturb", "message"),
    [
        ({"std": {"v": 1}}, "has no .*'v'"),
        ({"std": {"u": 1}, "length": None}, "need a `length`"),
        ({}, "no field is perturbed"),
    ],
)
def test_faults(state, perturb, message):
    with pytest.raises(dap.InputError, match=message):
        members_of(state, **perturb)


def test_an_ensemble_is_not_perturbed():
    with pytest.raises(dap.InputError, match="the files hold 6"):
        layout = {"perturb": {"members": 3, "std": {"t": 1}, "length_km": 900}}
        dap.assimilate(globe(), soundings(), layout=layout)
