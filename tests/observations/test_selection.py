"""Thinning, superobservations, the deny list and withholding."""

import numpy as np
import pandas as pd
import pytest

import da_pipeline as dap
from tests import textbook
from tests.samples import HOUR, NOON, globe, soundings, statuses


def feedback_of(table, seed=0, **keys):
    return dap.assimilate(globe(), {"data": table, **keys}, seed=seed).feedback


def surface(**columns):
    return pd.DataFrame(
        {
            "variable": "ps",
            "error_std": 100.0,
            "value": 1e5 + np.arange(len(columns["lat"])),
            **columns,
        }
    )


def test_thinning_keeps_the_most_precise_and_then_the_timeliest():
    table = surface(
        lat=[1, 1.1, 1.2, 40],
        lon=1,
        error_std=[200, 100, 100, 300],
        time=NOON + HOUR * np.array([0, 2, 1, 0]),
    )
    assert statuses(feedback_of(table, thin={"size_km": 500})) == [
        "thinned",
        "thinned",
        "assimilated",
        "assimilated",
    ]
    assert (
        statuses(feedback_of(table, thin={"size_km": 500, "interval": "1h"})) == ["assimilated"] * 4
    )


def test_a_superobservation_sits_at_the_mean_of_what_it_averages():
    table = surface(
        lat=[1, 2, 40, 1.5], lon=[1, 1, 1, 1], time=NOON + HOUR * np.array([0, 2, 0, 0])
    )
    table.loc[3, "value"] = np.nan
    feedback = feedback_of(table, superob={"size_km": 500, "error_correlation": 0.5})
    assert statuses(feedback) == [
        "averaged",
        "averaged",
        "assimilated",
        "missing_value",
        "assimilated",
    ]
    row = feedback.isel(obs=-1)
    assert (row.latitude, row.longitude, row.value, row.error_std, row.row) == pytest.approx(
        (1.5, 1, 100000.5, 100 * 0.75**0.5, -1)
    )
    assert row.time == NOON + HOUR


def test_bins_at_the_poles_and_the_seam_lose_nothing():
    table = soundings(3000).assign(pressure_hpa=500, error_std=1)
    table.loc[:5, ["latitude", "longitude"]] = [
        [90, 0],
        [90, 200],
        [-90, 10],
        [-90, -10],
        [0, 360],
        [0, -1e-14],
    ]
    feedback = feedback_of(table, superob={"size_km": 2000}).to_dataframe()
    used = feedback[feedback.status == 0]
    counts = np.array([int(name.split()[-1]) if name else 1 for name in used.station])
    assert counts.sum() == 3000
    assert counts @ used.value == pytest.approx(table.value.sum())
    assert len(used) == pytest.approx(4 * np.pi * 6371**2 / 2000**2, rel=0.1)
    nearest = textbook.haversine_km(
        table.latitude.values[:, None],
        table.longitude.values[:, None],
        used.latitude.values,
        used.longitude.values,
    ).min(axis=1)
    assert nearest.max() < 2500


def test_levels_share_a_bin_only_on_request():
    table = soundings(2).assign(latitude=1, longitude=1, pressure_hpa=[400, 420], error_std=1)
    assert statuses(feedback_of(table, superob={"size_km": 500})) == ["assimilated"] * 2
    assert feedback_of(table, superob={"size_km": 500, "vertical_ln_p": 1}).pressure_pa[
        -1
    ] == pytest.approx(100 * (400 * 420) ** 0.5)


def test_the_deny_list(caplog):
    table = soundings(3).assign(station=["KSEA", "ship1", "007"])
    assert statuses(feedback_of(table, deny=["ship*", "007", "KPDX"])) == [
        "assimilated",
        "denied",
        "denied",
    ]
    assert "KPDX" in caplog.text
    with pytest.raises(dap.InputError, match="`deny` needs it"):
        feedback_of(soundings(), deny="a")


def test_a_seeded_fraction_of_whole_stations_is_withheld():
    table = soundings(2000).assign(station=np.arange(2000) % 500)

    def withheld(table, seed=0):
        feedback = feedback_of(table, seed, withhold={"fraction": 0.2}).to_dataframe()
        assert (feedback.groupby("station").status.nunique() == 1).all()
        return set(feedback.station[feedback.status == 1])

    assert len(withheld(table)) == pytest.approx(100, abs=30)
    assert withheld(table) == withheld(table[::-1][:500]) != withheld(table, seed=1)
