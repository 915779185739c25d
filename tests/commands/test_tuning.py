from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import da_pipeline as dap
from tests import ring
from tests.samples import cli, read

TABLE = ring.reports(sites=[0, 1, 3, 4, 5, 8, 9, 11])
CUTOFF, FACTOR = "analysis.localization.cutoff", "analysis.inflation.variance_factor"


def test_each_score_is_that_of_really_leaving_stations_out(here):
    """With fewer than ten stations, each is a fold."""
    found = dap.tune(ring.write_ring_case(ring.members(), TABLE))
    prior = ring.members().u.values[:, 0]
    for trial in found["trials"]:
        cutoff, factor = trial["settings"][CUTOFF], trial["settings"][FACTOR]
        misfits = [
            one.value
            - ring.analysed(prior, TABLE.drop(row), cutoff, variance_factor=factor)[
                :, one.site
            ].mean()
            for row, one in TABLE.iterrows()
        ]
        assert trial["score"] == pytest.approx(np.sqrt(np.mean(np.square(misfits))), abs=1e-9)
    assert found["best"] == min(found["trials"], key=lambda one: one["score"])["settings"]
    assert not Path("out").exists()


def test_the_best_settings_are_no_gain_on_themselves(here):
    recipe = ring.write_ring_case(ring.members(), TABLE)
    assert not dap.tune(recipe, overrides=dap.tune(recipe)["best"])["is_significant"]


def test_withheld_rows_play_no_part(here):
    def tuned(table):
        return dap.tune(ring.write_ring_case(ring.members(), table, {"withhold": {"every": 4}}))

    changed = TABLE.assign(value=TABLE.value + 3 * (TABLE.index % 4 == 0))
    assert tuned(changed) == tuned(TABLE)
    assert tuned(TABLE.assign(value=TABLE.value + 3 * (TABLE.index == 1))) != tuned(TABLE)


def test_the_printed_lines_are_the_best_settings(here):
    source = {"localization": {"cutoff": 3}}
    recipe = ring.write_ring_case(ring.members(), TABLE, source)
    best, lines = dap.tune(recipe)["best"], cli("tune", recipe).stdout.split("in the recipe\n")[1]
    analysis, source = (
        yaml.safe_load(one) for one in lines.split("# in the source observations.0:")
    )
    assert analysis["analysis"]["inflation"]["variance_factor"] == best[FACTOR]
    assert source["localization"]["cutoff"] == best["observations.0.localization.cutoff"]


@pytest.mark.slow
def test_a_cycled_run_is_rescued_from_divergence(here):
    lost = {CUTOFF: 30, FACTOR: 1, "twin.spin_up": 50, "analysis.times.end": "2000-02-01T00:00"}
    found = dap.tune("lorenz96", overrides=lost, cycles=40)
    assert found["is_significant"]
    assert dap.run("lorenz96", output="lost", overrides=lost)["analysis_rmse"] > 1
    assert dap.run("lorenz96", output="out", overrides=lost | found["best"])["analysis_rmse"] < 0.35
    feedback = read(group="feedback").isel(obs=slice(20 * 40, 40 * 40))
    misfit = np.sqrt(((feedback.value - feedback.background) ** 2).mean())
    assert found["trials"][0]["score"] == pytest.approx(float(misfit), abs=1e-9)


def test_one_station_is_too_few(here):
    with pytest.raises(dap.InputError, match="too few stations"):
        dap.tune(ring.write_ring_case(ring.members(), pd.concat([TABLE[:1]])))
