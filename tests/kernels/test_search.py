"""The search beside measuring every distance."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from da_pipeline.kernels import neighbours
from da_pipeline.kernels.footprints import Footprints, Metric
from da_pipeline.kernels.search import spatial_order
from tests import textbook

RADIUS = 6371.0


def on_sphere(count, random, rounding):
    latitude = np.round(np.degrees(np.arcsin(random.uniform(-1, 1, count))), rounding)
    longitude = np.round(random.uniform(0, 360, count), rounding)
    north, east = np.radians([latitude, longitude])
    axes = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return latitude, longitude, RADIUS * np.column_stack(axes)


@given(
    count=st.sampled_from([1, 31, 33, 200, 3000]),
    cutoff=st.sampled_from([300.0, 2000.0, 6000.0, 15000.0]),
    rounding=st.sampled_from([-2, -1, 6]),  # many observations then share a place
    seed=st.integers(0, 1000),
)
def test_every_observation_in_reach_gets_its_taper(count, cutoff, rounding, seed):
    random = np.random.default_rng(seed)
    latitude, longitude, stations = on_sphere(count, random, rounding)
    *places, points = on_sphere(90, random, 6)
    cutoffs = cutoff * random.choice([0.3, 1], count)
    footprints = Footprints.of_points(stations, cutoff)._replace(cutoffs=cutoffs)
    found, metric = np.zeros((90, count)), Metric(RADIUS, (0.0, 0.0, 0.0))
    for patch in neighbours.patches(footprints, neighbours.Places.of_row(points, metric)):
        found[patch.points] = patch.tapers.toarray()
    for own, place in zip(found, np.transpose(places), strict=True):
        distances = textbook.haversine_km(*place, latitude, longitude)
        np.testing.assert_allclose(own, textbook.gaspari_cohn(distances / cutoffs, 1), atol=1e-11)


@pytest.mark.parametrize("count", [1, 100, 4096, 5000])
def test_the_spatial_order_keeps_neighbours_together(count):
    positions = np.random.default_rng(0).permutation(count)[:, None] * np.array([0, 1.0, 0])
    order = spatial_order(positions)
    assert sorted(order) == list(range(count))
    assert np.abs(positions[order, 1] - np.arange(count)).max() < 32
