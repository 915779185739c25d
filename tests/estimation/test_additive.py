import dask
import numpy as np
import pytest
import xarray as xr

import da_pipeline as dap
from tests import ring
from tests.linear import HOURLY, START, observations, write_linear_case
from tests.samples import globe, read, soundings


def added(background, additive, table=None, **keywords):
    source = {"data": soundings() if table is None else table, "use": "monitor"}
    analysis = dap.assimilate(
        background, source, inflation={"additive": additive}, **keywords
    ).analysis
    return {name: analysis[name].values[:, 0] - one.values for name, one in background.items()}


def test_random_fields_have_their_size_and_lengths_and_keep_the_mean():
    options = {"std": {"t": 2}, "length_km": 2000, "length_levels": 1}
    noise = added(globe(members=400, step=15), options)
    t = noise["t"]
    np.testing.assert_allclose(t.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_array_equal(noise["ps"], 0)
    assert t.std() == pytest.approx(2, rel=0.03)
    chord = 2 * 6371 * np.sin(np.radians(7.5))
    across = np.corrcoef(t[:, :, 1:].ravel(), t[:, :, :-1].ravel())[0, 1]
    assert across == pytest.approx(np.exp(-0.5 * (chord / 2000) ** 2), abs=0.06)
    assert np.corrcoef(t[:, 0].ravel(), t[:, 1].ravel())[0, 1] == pytest.approx(
        np.exp(-0.5), abs=0.03
    )


def test_random_fields_have_no_seam():
    background = ring.members(count=500).isel(time=0)
    u = added(background, {"std": {"u": 1}, "length": 2}, ring.reports(), layout=ring.LAYOUT)["u"]
    assert np.corrcoef(u[:, 0], u[:, -1])[0, 1] == pytest.approx(np.exp(-1 / 8), abs=0.05)


@pytest.mark.parametrize("kind", ["random", "library"])
def test_it_stays_lazy_whatever_the_chunks_and_h_sees_it(here, kind):
    globe(members=9, seed=5).to_netcdf("library.nc")
    additive = (
        {"std": {"t": 2}, "length_km": 2000}
        if kind == "random"
        else {"library": {"files": "library.nc"}}
    )
    options = {"localization": {"cutoff_km": 5000}, "inflation": {"additive": additive}}
    whole = dap.assimilate(globe(), soundings(), **options)
    if kind == "random":
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed early")):
            dap.assimilate(globe().chunk(lat=2), soundings(), **options)
    lazy = dap.assimilate(globe().chunk(lat=2, lon=5), soundings(), **options)
    xr.testing.assert_allclose(lazy.analysis, whole.analysis, rtol=1e-12, atol=1e-9)
    plain = dap.assimilate(globe(), soundings(), localization={"cutoff_km": 5000}).feedback
    np.testing.assert_allclose(whole.feedback.background, plain.background)
    assert whole.feedback.background_spread.mean() > 1.2 * plain.background_spread.mean()


def test_a_library_gives_each_member_one_of_its_states(here):
    library = ring.members(times=8, count=1, seed=3)
    library.isel(member=0).to_netcdf("library.nc")
    additive = {"library": {"files": "library.nc"}, "scale": 0.5}
    u = added(ring.members().isel(time=0), additive, ring.reports())["u"]
    anomalies = 0.5 * (library.u - library.u.mean("time")).values[0]
    np.testing.assert_allclose(
        u[u[:, 0].argsort()], anomalies[anomalies[:, 0].argsort()], atol=1e-12
    )


@pytest.mark.parametrize("options", [{}, {"incremental_update": True}])
def test_cycles_gain_spread_and_keep_their_mean(here, options):
    inflation = {"additive": {"std": {"u": 3}, "length": 1}}
    dap.run(write_linear_case(observations([]), inflation=inflation, **options))
    ahead = np.linalg.matrix_power(HOURLY, 12)
    np.testing.assert_allclose(read().u_mean[-1], ahead @ START.mean(axis=0), atol=1e-9)
    assert read().u_spread[-1].mean() > 2 * (START @ ahead.T).std(axis=0, ddof=1).mean()


@pytest.mark.parametrize(
    ("library", "message"),
    [
        (globe(members=3), "holds 3 states, too few for 6 members"),
        (globe(step=45), "library.nc, variable 't': its grid is"),
        (globe().rename(t="a", ps="b"), "library.nc: it has none of the analysed fields"),
        (globe().isel(member=0), "a single state"),
    ],
)
def test_faulty_libraries(here, library, message):
    library.to_netcdf("library.nc")
    with pytest.raises(dap.InputError, match=message):
        added(globe(), {"library": {"files": "library.nc"}})
