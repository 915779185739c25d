"""The same report counts once, and a superobservation is made of good reports alone."""

import numpy as np
import pandas as pd
import pytest

import da_pipeline as dap
from tests import ring
from tests.samples import globe, statuses

PLACE = np.array([41.12645, -122.35412])


def fates(places, **columns):
    table = pd.DataFrame(places, columns=["lat", "lon"]).assign(
        **{"value": 1e5, "error_std": 100, "variable": "ps"} | columns
    )
    return statuses(dap.assimilate(globe(), table).feedback)


@pytest.mark.parametrize(
    "copy", [PLACE.round(2), PLACE.round(3) + np.array([0, 360]), PLACE.astype(np.float32)]
)
@pytest.mark.parametrize("station", ["", "A1"])
def test_a_rounded_copy_counts_once(copy, station):
    for places in ([PLACE, copy], [copy, PLACE]):
        assert fates(places, station=station) == ["assimilated", "duplicate"]


def test_a_named_copy_may_be_cut_to_one_decimal():
    assert fates([PLACE, [41.1, -122.3]], station="A1") == ["assimilated", "duplicate"]


def test_neighbours_are_no_copies():
    assert fates([PLACE, PLACE.round(2)], station=["A", "B"]) == ["assimilated"] * 2
    assert fates([PLACE, PLACE.round(2)], value=[1e5, 1e5 + 1]) == ["assimilated"] * 2
    pixels = np.column_stack([41 + np.arange(50) / 100, np.full(50, 2.0)])
    for station in ("", "METOP-B"):
        assert set(fates(pixels, station=station)) == {"assimilated"}


def test_a_superobservation_equals_its_good_reports_at_one_place():
    table = pd.DataFrame(
        {"site": 3, "value": [0.2, 1.0, -0.5, 40], "error_std": [0.2, 1, 0.5, 0.3]}
    )
    options = {"layout": ring.LAYOUT, "screening": {"outlier_sigmas": 5}}
    averaged = dap.assimilate(ring.members(), {"data": table, "superob": {"size": 1}}, **options)
    assert statuses(averaged.feedback) == ["averaged"] * 3 + ["outlier", "assimilated"]
    assert averaged.feedback.row[-1] == -1
    expected = dap.assimilate(ring.members(), table[:3], **options)
    np.testing.assert_allclose(averaged.analysis.u, expected.analysis.u, atol=1e-12)
