"""What is learnt converges from a poor start, after an absurd report, and for dense sources."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from tests.samples import HOUR, NOON, read, write_recipe

SITES, WINDOWS = 60, 31


def write_problem(source=None, spread=1.0, length=0.01, change=None, **analysis):
    """The truth is drawn as the members are, but for their `spread`. Reports have errors of 0.5."""
    random, sites = np.random.default_rng(3), np.arange(SITES)
    root = np.exp(-0.5 * ((sites[:, None] - sites) / length) ** 2)
    truth, *members = random.normal(size=(31, WINDOWS, SITES)) @ (
        root / np.linalg.norm(root, axis=0)
    )
    coordinates = {"time": NOON + 6 * HOUR * np.arange(WINDOWS), "x": sites}
    xr.Dataset({"u": (("member", "time", "x"), spread * np.array(members))}, coordinates).to_netcdf(
        "members.nc"
    )
    table = (
        xr.DataArray(truth, coordinates, name="value")
        .to_dataframe()
        .reset_index()
        .assign(error_std=0.5)
    )
    dense, anchors = (
        own.assign(value=own.value + 0.5 * random.normal(size=len(own)))
        for own in (table, table[::10])
    )
    (dense.assign(value=change) if change else dense).to_csv("dense.csv", index=False)
    anchors.to_csv("anchors.csv", index=False)
    sources = [{"files": "dense.csv", **(source or {})}]
    sources += [{"files": "anchors.csv", "unbiased": True}] * ("bias" in sources[0])
    return write_recipe(
        observations=sources,
        analysis={"localization": {"cutoff": max(4 * length, 1)}, **analysis},
        output={"path": "out", "times_per_file": WINDOWS},
    )


def learnt(name, *arguments, **keywords):
    dap.run(write_problem(*arguments, **keywords), overwrite=True)
    return read(group="estimates")[name].squeeze().values


@pytest.mark.parametrize("method", ["omb2", "amb_omb"])
@pytest.mark.parametrize(("start", "right"), [(1, 25), (30, 1)])
def test_inflation_from_a_poor_start(here, method, start, right):
    inflation = {"variance_factor": start, "adaptive": {"method": method}}
    factors = learnt("variance_factor", spread=right**-0.5, inflation=inflation)
    assert factors[-1] == pytest.approx(right, rel=0.2)


@pytest.mark.parametrize("stated", [0.1, 5])
def test_dense_errors_from_a_poor_start(here, stated):
    errors = learnt("error_std", {"estimate_error": True, "error_std": stated}, length=2)
    assert errors[-1] == pytest.approx(0.5, rel=0.25)


@pytest.mark.parametrize(
    ("name", "source", "analysis"),
    [
        ("variance_factor", {}, {"inflation": {"adaptive": True}}),
        ("variance_factor", {}, {"inflation": {"adaptive": {"method": "amb_omb"}}}),
        ("error_variance_factor", {"estimate_error": True}, {}),
        ("observation_bias", {"bias": True}, {}),
    ],
)
def test_one_absurd_report_hardly_matters(here, name, source, analysis):
    clean = learnt(name, source, length=2, **analysis)
    spoilt = learnt(
        name,
        source,
        length=2,
        change=lambda rows: rows.value + 273 * (rows.index == 630),
        **analysis,
    )
    np.testing.assert_allclose(spoilt[10:], clean[10:], atol=0.15)


@pytest.mark.parametrize("bias", [True, {"by": "station"}, {"predictors": ["x"]}])
def test_the_bias_of_a_dense_source(here, bias):
    slope = 0.04 * (bias == {"predictors": ["x"]})
    learnt(
        "observation_bias",
        {"bias": bias},
        length=2,
        change=lambda rows: rows.value + 1 + slope * rows.x,
    )
    last = read(group="feedback").to_dataframe().query("source == 'dense'")[-SITES:]
    errors = last.bias - 1 - slope * last.x
    assert abs(errors.mean()) < 0.15
    assert errors.std() < 0.25


def test_tune_scores_the_filter_that_has_learnt(here):
    recipe = write_problem({"bias": True}, length=2, change=lambda rows: rows.value + 3)
    # A bias of six times the error would be left in the anchors' misfits, were it not learnt.
    assert dap.tune(recipe, cycles=4)["start"] < 1.7


def test_tune_takes_superobservations_for_places(here):
    write_problem(length=2)
    means = pd.read_csv("dense.csv")[:SITES]
    parts = [means.assign(value=means.value + step, error_std=0.5 * 2**0.5) for step in (-0.1, 0.1)]
    scores = []
    for table, keys in ((means, {}), (pd.concat(parts), {"superob": {"size": 1}})):
        table.to_csv("dense.csv", index=False)
        analysis = {"localization": {"cutoff": 8}, "times": ["2020-01-01T12:00"]}
        scores.append(
            dap.tune(
                write_recipe(observations=[{"files": "dense.csv", **keys}], analysis=analysis)
            )["start"]
        )
    assert scores[1] == pytest.approx(scores[0])
