"""Splitting a window by region changes no result."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from da_pipeline.analysis import departures
from tests.samples import HOUR, NOON, globe, read, soundings, write_case

LOCAL = {"cutoff_km": 2500, "vertical_cutoff_ln_p": 1}


def assert_same(first, second):
    for own, other in zip(first, second, strict=True):
        xr.testing.assert_allclose(own, other, rtol=0, atol=1e-9)


def called(background, source, **options):
    result = dap.assimilate(background, source, **options)
    return result.analysis.compute(), result.feedback


def drifting_sondes():
    """Each station's reports lie far apart, so that a split by position would part them."""
    return {
        "data": soundings(300).assign(
            station=np.arange(300) % 40, time=NOON + np.arange(300) * HOUR // 200
        ),
        "error_correlation": {"duration": "3h", "vertical_ln_p": 0.5, "share": 0.7},
    }


def retrievals():
    weights = np.random.default_rng(0).uniform(size=(300, 3))
    table = soundings(300).drop(columns="pressure_hpa")
    table[["w_1", "w_2", "w_3"]] = weights / weights.sum(axis=1, keepdims=True)
    return [
        {"data": table, "variable": "t", "operator": {"averaging_kernel": {"weights": "w"}}},
        soundings(50, 5),
    ]


def spoilt_rows():
    table = soundings(300)
    table.loc[:120, "latitude"] = np.nan
    return table


@pytest.mark.parametrize(
    "source", [lambda: soundings(300), drifting_sondes, retrievals, spoilt_rows]
)
@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_call_gives_the_same_in_regions(as_if_large, source, is_lazy):
    options = {
        "localization": LOCAL | {"max_observations": 6},
        "screening": {"outlier_sigmas": 1.5},
    }
    whole = called(globe(step=15), source(), **options)
    as_if_large()
    background = globe(step=15).chunk(lat=5, lon=9) if is_lazy else globe(step=15)
    assert_same(called(background, source(), **options), whole)


def test_regions_reach_across_a_periodic_seam(here, as_if_large):
    table = pd.DataFrame({"site": np.linspace(0, 39.9, 200), "value": 1.0, "error_std": 1.0})
    members = xr.Dataset(
        {"u": (("member", "site"), np.random.default_rng(0).normal(size=(6, 40)))},
        {"site": range(40)},
    )
    options = {"layout": {"periodic": "site"}, "localization": {"cutoff": 3}}
    whole = called(members, table, **options)
    as_if_large()
    assert_same(called(members.chunk(site=2), table, **options), whole)


def test_no_task_of_a_run_gathers_the_whole_window(here, as_if_large, monkeypatch):
    recipe = write_case(
        globe(step=10), soundings(600), analysis={"localization": {"cutoff_km": 1200}}
    )
    dap.run(recipe, output="whole")
    as_if_large()
    gathered, join = [], departures.Innovations.join

    def counting(parts):
        gathered.append(sum(len(part.departures) for part in parts))
        return join(parts)

    monkeypatch.setattr(departures.Innovations, "join", counting)
    dap.run(recipe, overrides={"compute.chunks": {"lat": 5, "lon": 9}})
    assert 0 < max(gathered) < 200
    groups = ("analysis", "feedback")
    assert_same([read(group=group) for group in groups], [read("whole", group) for group in groups])


@pytest.mark.parametrize("is_lazy", [False, True])
def test_units_are_judged_on_the_whole_source(as_if_large, is_lazy):
    as_if_large()
    background, table = globe().chunk(lat=3) if is_lazy else globe(), soundings(300)
    in_one_corner = table.value.where(table.latitude < 40, table.value - 273)
    assert np.isfinite(called(background, table.assign(value=in_one_corner))[0].t).all()
    with pytest.raises(dap.InputError, match="units are probably wrong"):
        called(background, table.assign(value=table.value - 273))


def test_each_region_perturbs_its_observations_with_noise_of_its_own(as_if_large):
    """Far apart and with equal priors, the increments' spread is that of the noise alone."""
    as_if_large()
    members = xr.Dataset(
        {"u": (("member", "site"), np.repeat([[-1.0], [0], [1]], 64, axis=1))}, {"site": range(64)}
    )
    table = pd.DataFrame({"site": range(64), "value": 0.0, "error_std": 1.0})
    analysis = dap.assimilate(members, table, filter="enkf", localization={"cutoff": 1}).analysis
    assert len(np.unique(analysis.u[0].round(9))) == 64
    np.testing.assert_allclose(analysis.u_mean, 0, atol=1e-12)
