import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from tests import ring
from tests.samples import HOUR, NOON, globe, read, soundings, write_case

LOCAL = {"cutoff_km": 7000, "vertical_cutoff_ln_p": 1.5}


def feedback(table, source, **options):
    """Rows whose `use` is false are monitored."""
    sources = [{"data": table[table.use], **source}]
    if not table.use.all():
        operator = {key: source[key] for key in source.keys() & {"operator", "variable"}}
        sources.append({"data": table[~table.use], "use": "monitor", **operator})
    return dap.assimilate(globe(), sources, **options).feedback


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ({}, {}),
        (
            {},
            {
                "localization": LOCAL,
                "inflation": {"variance_factor": 2, "rtps": 0.5},
                "rotate": True,
            },
        ),
        (
            {"operator": {"expression": "270 + (t - 270)**2"}, "variable": "curved"},
            {"localization": LOCAL},
        ),
        ({"error_correlation": {"duration": "2h"}}, {"localization": LOCAL}),
        ({"updates": ["ps"]}, {"localization": LOCAL}),
        ({}, {"localization": LOCAL, "filter": "getkf"}),
        ({}, {"localization": LOCAL, "filter": "enkf"}),
        ({}, {"localization": LOCAL, "hybrid": {"static": {"files": "climate.nc"}}}),
    ],
)
def test_leave_one_out_and_self_sensitivity_equal_really_doing_so(here, source, options):
    globe(9, seed=3).to_netcdf("climate.nc")
    table = soundings(12).assign(use=True, time=NOON)
    if "error_correlation" in source:
        series = table.assign(time=NOON + HOUR, value=table.value[::-1].values)
        table = pd.concat([table[:6], series[:6]], ignore_index=True)
    table = table.drop(columns="variable") if "operator" in source else table
    found = feedback(table, source, **options)
    for row in range(0, len(table), 3):
        without = feedback(table.assign(use=table.index != row), source, **options)
        assert found.leave_one_out[row] == pytest.approx(without.analysis[-1].item(), abs=1e-9)
        nudged = feedback(table.assign(value=table.value + (table.index == row)), source, **options)
        slope = (nudged.analysis - found.analysis)[row].item()
        assert found.self_sensitivity[row] == pytest.approx(slope, abs=1e-9)


def test_a_filter_with_no_formula_for_them_gives_none():
    found = feedback(soundings().assign(use=True), {}, filter="ensrf", localization=LOCAL)
    assert found.leave_one_out.isnull().all()
    assert found.self_sensitivity.isnull().all()


def test_reading_only_the_analysis_pays_for_no_feedback(monkeypatch):
    monkeypatch.setattr("da_pipeline.window.result.analyse_observed", None)
    result = dap.assimilate(globe(), soundings())
    assert np.isfinite(result.analysis.t_mean).all()
    with pytest.raises(TypeError):
        _ = result.feedback


def test_the_influence_can_be_left_out_of_the_files(here):
    dap.run(write_case(output={"path": "out", "influence": False}))
    assert {"leave_one_out", "self_sensitivity"}.isdisjoint(read(group="feedback"))


def test_the_summary_equals_the_textbook_scores(here):
    background, table = ring.members(3), ring.reports(3)
    recipe = ring.write_ring_case(background, table, inflation={"variance_factor": 1.5})
    found = dap.run(recipe)["sources"]["ring"]["u"]["assimilated"]
    rows, before, after = (
        read(group="feedback"),
        *(one.u.values.reshape(8, -1) for one in (background, read())),
    )
    y = table.value.values
    omb, oma = y - before.mean(axis=0), y - after.mean(axis=0)

    def crps(members):
        return np.abs(members - y).mean() - np.abs(members - members[:, None]).mean() / 2

    expected = {
        "background_bias": omb.mean(),
        "analysis_bias": oma.mean(),
        "background_rms": np.sqrt((omb**2).mean()),
        "analysis_rms": np.sqrt((oma**2).mean()),
        "leave_one_out_rms": np.sqrt(((y - rows.leave_one_out.values) ** 2).mean()),
        "expected_rms": np.sqrt(1.5 * before.var(axis=0, ddof=1).mean() + 1),
        "background_spread": np.sqrt(before.var(axis=0, ddof=1).mean()),
        "analysis_spread": np.sqrt(after.var(axis=0, ddof=1).mean()),
        "error_std": 1,
        "desroziers_error_std": np.sqrt((oma * omb).mean()),
        "desroziers_background_std": np.sqrt(((omb - oma) * omb).mean()),
        "background_crps": crps(before),
        "analysis_crps": crps(after),
        "degrees_of_freedom": after.var(axis=0, ddof=1).sum(),
    }
    assert sum(found.pop("rank_counts")) == len(table)
    assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("std", "is_flat"), [(np.sqrt(2), True), (3, False)])
def test_rank_counts_are_flat_just_when_spread_and_error_are_right(here, std, is_flat):
    recipe = ring.write_ring_case(ring.members(300, count=4), ring.reports(300, std=std))
    counts = np.array(dap.run(recipe)["sources"]["ring"]["u"]["assimilated"]["rank_counts"])
    chi_square = ((counts - counts.mean()) ** 2 / counts.mean()).sum()
    assert (chi_square < 18.5) == is_flat  # the 99.9% point, for four degrees of freedom


@pytest.mark.parametrize("name", ["letkf", "getkf"])
def test_reports_at_one_place_share_a_solve_and_get_what_each_would_alone(monkeypatch, name):
    table = soundings(30).loc[np.repeat(range(30), range(5, 35))].reset_index(drop=True)
    table = table.assign(value=np.random.default_rng(0).normal(270, 1, len(table)), use=True)
    shared = feedback(table, {}, localization=LOCAL, filter=name)
    monkeypatch.setattr("da_pipeline.analysis.observation_space._FEWEST_TO_SHARE", 10**6)
    xr.testing.assert_allclose(
        shared, feedback(table, {}, localization=LOCAL, filter=name), rtol=1e-11
    )
