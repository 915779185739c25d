from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from da_pipeline.kernels import letkf, quadrature
from da_pipeline.kernels.footprints import Footprints, Metric
from da_pipeline.kernels.neighbours import Places
from tests import textbook

PERIOD = 20.0


def analyse(state, points, stations, observed, values, error_std, cutoff, **options):
    """On a periodic line."""
    footprints = Footprints.of_points(np.pad(stations[:, None], ((0, 0), (0, 2))), cutoff)
    mean = observed.mean(axis=0)
    places = Places(
        np.pad(points[:, None], ((0, 0), (0, 2))),
        np.full((1, 1), np.nan),
        np.zeros(state.shape[1], np.int64),
        Metric(0.0, (PERIOD, 0.0, 0.0)),
    )
    innovations = letkf.Innovations((observed - mean).T, values - mean, error_std**-2.0, footprints)
    result = state.copy()
    letkf.Solver(innovations, places.positions, places.metric, **options).analyse(result, places)
    return result


@pytest.mark.parametrize("octave", range(quadrature.OCTAVES))
def test_quadrature_gives_the_inverse_root(octave):
    spectrum = np.geomspace(1, 2 ** (octave + 1), 1000)
    terms = quadrature.WEIGHTS[octave] / (spectrum[:, None] + quadrature.SHIFTS[octave])
    np.testing.assert_allclose(terms.sum(axis=1), spectrum**-0.5, rtol=2e-13)


@given(
    members=st.integers(2, 45),
    rows=st.sampled_from([1, 2, 3, 4, 7, 30, 100]),
    points=st.integers(1, 30),
    count=st.sampled_from([1, 2, 5, 20, 60, 300]),
    error=st.sampled_from([0.05, 1.0, 100.0]),
    cutoff=st.sampled_from([1.0, 4.0, 30.0, np.inf]),
    factor=st.sampled_from([1.0, 0.8, 1.3]),
    seed=st.integers(0, 1000),
)
def test_equals_the_textbook(members, rows, points, count, error, cutoff, factor, seed):
    random = np.random.default_rng(seed)
    state = 50 + random.normal(size=(members, rows, points))
    observed = random.normal(size=(members, count))
    places, stations = random.uniform(0, PERIOD, points), random.uniform(0, PERIOD, count)
    values, errors = random.normal(size=count), error * random.uniform(1, 2, count)
    result = analyse(
        state, places, stations, observed, values, errors, cutoff, variance_factor=factor
    )
    for point, place in enumerate(places):
        distance = (stations - place + PERIOD / 2) % PERIOD - PERIOD / 2
        taper = textbook.gaspari_cohn(distance, cutoff)
        expected = textbook.letkf(state[..., point], observed, values, errors, taper, factor)
        np.testing.assert_allclose(result[..., point], expected, rtol=0, atol=1e-9)


def exact_kalman(state, observed, values, errors):
    """The mean and variance of one row, by serial updates in rational arithmetic."""
    joint = np.vectorize(Fraction)(np.column_stack([observed, state]))
    mean = joint.sum(axis=0) / len(joint)
    covariance = (joint - mean).T @ (joint - mean) / (len(joint) - 1)
    for i, (value, error) in enumerate(zip(values, errors, strict=True)):
        gain = covariance[i] / (covariance[i, i] + Fraction(error) ** 2)
        mean = mean + gain * (Fraction(value) - mean[i])
        covariance = covariance - np.outer(gain, covariance[i])
    return float(mean[-1]), float(covariance[-1, -1])


@pytest.mark.parametrize("error", [1e-2, 3e-3, 1e-3, 1e-6])
@pytest.mark.parametrize(("count", "precise"), [(2, 2), (4, 1), (12, 1), (12, 12)])
def test_precise_observations_lose_no_accuracy(count, precise, error):
    random = np.random.default_rng(count)
    state, observed = random.normal(size=(8, 1, 1)), random.normal(size=(8, count))
    values, errors = random.normal(size=count), np.where(np.arange(count) < precise, error, 1.0)
    result = analyse(state, np.zeros(1), np.zeros(count), observed, values, errors, 1.0)
    mean, variance = exact_kalman(state.ravel(), observed, values, errors)
    assert result.mean() == pytest.approx(mean, abs=1e-9)
    assert result.std(ddof=1) == pytest.approx(np.sqrt(variance), abs=1e-9)


@pytest.mark.parametrize("count", [2, 30])
@pytest.mark.parametrize("cutoff", [5.0, np.inf])
def test_identical_members_come_back_bit_for_bit(count, cutoff):
    state = np.full((7, 3, 11), 0.1) * np.arange(11)
    ones = np.ones(count)
    result = analyse(
        state,
        np.arange(11.0),
        ones,
        np.ones((7, count)),
        3 * ones,
        ones,
        cutoff,
        variance_factor=2.0,
    )
    np.testing.assert_array_equal(result, state)


@pytest.mark.parametrize("error", [1.0, 1e-6])
@pytest.mark.parametrize("count", [2, 30])
@pytest.mark.parametrize("cutoff", [15.0, np.inf])
def test_a_missing_member_spoils_no_other_row(count, cutoff, error):
    random = np.random.default_rng(0)
    state = random.normal(size=(7, 3, 19))
    observations = (
        random.uniform(0, 20, count),
        random.normal(size=(7, count)),
        np.zeros(count),
        np.full(count, error),
    )
    whole = analyse(state, np.arange(19.0), *observations, cutoff)
    state[0, 1, 4] = state[3, 0, 9] = state[:, :, 12] = np.nan
    expected = np.where(np.isnan(state).any(axis=0), state, whole)
    np.testing.assert_allclose(
        analyse(state, np.arange(19.0), *observations, cutoff), expected, atol=1e-12
    )


@pytest.mark.parametrize("heights", [[0.0], [0.0, 2.0]], ids=["one height", "two"])
@pytest.mark.parametrize("members", [3, 16, 21])
def test_the_levels_of_a_column_share_sums_only_where_they_may(members, heights):
    random = np.random.default_rng(members)
    state, observed = random.normal(size=(members, 12, 37)), random.normal(size=(members, 300))
    points, stations = random.uniform(0, PERIOD, 37), random.uniform(0, PERIOD, 300)
    own_heights, values, levels = (
        random.choice(heights, 300),
        random.normal(size=300),
        np.arange(12),
    )
    metric, mean = Metric(0.0, (PERIOD, 0.0, 0.0)), observed.mean(axis=0)
    footprints = Footprints.of_points(np.pad(stations[:, None], ((0, 0), (0, 2))), 3.0)
    footprints = footprints._replace(heights=own_heights, vertical_cutoffs=np.full(300, 9.0))
    places = Places(np.pad(points[:, None], ((0, 0), (0, 2))), levels[None] * 1.0, levels, metric)
    innovations = letkf.Innovations((observed - mean).T, values - mean, np.ones(300), footprints)
    result = state.copy()
    letkf.Solver(innovations, places.positions, metric).analyse(result, places)
    for level, point in np.ndindex(12, 37):
        distance = (stations - points[point] + PERIOD / 2) % PERIOD - PERIOD / 2
        taper = textbook.gaspari_cohn(distance, 3.0) * textbook.gaspari_cohn(own_heights - level, 9)
        expected = textbook.letkf(state[:, level, point], observed, values, np.ones(300), taper)
        np.testing.assert_allclose(result[:, level, point], expected, rtol=0, atol=1e-9)
