"""The other filters and the hybrids, on a ring of columns where H is a matrix."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from da_pipeline.randomness import stream
from tests import ring, textbook
from tests.samples import NOON, globe, soundings

LEVELS, CUTOFF, VERTICAL = np.arange(0.0, 500, 100), 5, 350
SITE, HEIGHT = np.tile(np.arange(ring.SITES), len(LEVELS)), np.repeat(LEVELS, ring.SITES)
LOCAL = {"cutoff": CUTOFF, "vertical_cutoff_m": VERTICAL}
CHUNKS = pytest.mark.parametrize("chunks", [None, 5])


def columns(members=8, seed=0):
    values = np.random.default_rng(seed).normal(size=(members, len(LEVELS), ring.SITES))
    height = "height", LEVELS, {"units": "m", "positive": "up"}
    return xr.Dataset(
        {"u": (("member", "height", "site"), values.cumsum(axis=1))},
        {"site": range(ring.SITES), "height": height, "time": NOON},
    )


random = np.random.default_rng(1)
OBSERVED = random.choice(len(SITE), 14, replace=False)
OPERATOR = np.eye(len(SITE))[OBSERVED]
TABLE = pd.DataFrame(
    {
        "site": SITE[OBSERVED],
        "height_m": HEIGHT[OBSERVED],
        "value": random.normal(size=14),
        "error_std": random.uniform(0.3, 1, 14),
    }
)
ACROSS = np.array([ring.taper(site, SITE, CUTOFF) for site in TABLE.site])
TAPERS = ACROSS * textbook.gaspari_cohn(HEIGHT - TABLE.height_m.values[:, None], VERTICAL)


def flat(dataset):
    return dataset.u.values.reshape(len(dataset.u), -1)


def inflated(members, factor):
    return members.mean(axis=0) + np.sqrt(factor) * (members - members.mean(axis=0))


def analysed(chunks=None, members=8, **options):
    background = columns(members).chunk(site=chunks) if chunks else columns(members)
    result = dap.assimilate(background, TABLE, layout=ring.LAYOUT, **options)
    found = flat(result.analysis)
    if "recentre" not in options:  # the feedback is the same analysis, at the observations
        np.testing.assert_allclose(
            result.feedback.analysis, found.mean(axis=0)[OBSERVED], atol=1e-9
        )
    return found


def by_gain(members, covariance, tapers):
    arguments = members, covariance, OPERATOR, TABLE.value, TABLE.error_std
    return np.column_stack(
        [textbook.gain_form(*arguments, one)[:, n] for n, one in enumerate(tapers.T)]
    )


def kalman(members):
    errors = np.diag(TABLE.error_std**2)
    return textbook.kalman(
        members.mean(axis=0), np.cov(members.T), OPERATOR, TABLE.value.values, errors
    )


@CHUNKS
@pytest.mark.parametrize("name", ["letkf", "ensrf", "getkf"])
def test_unlocalised_square_roots_are_the_kalman_filter(name, chunks):
    found = analysed(chunks, filter=name, inflation={"variance_factor": 1.3})
    mean, covariance = kalman(inflated(flat(columns()), 1.3))
    np.testing.assert_allclose(found.mean(axis=0), mean, atol=1e-10)
    np.testing.assert_allclose(np.cov(found.T), covariance, atol=1e-10)


def test_the_enkf_approaches_the_kalman_filter_as_members_grow():
    errors = []
    for members in (25, 100, 400, 1600):
        found = analysed(members=members, filter="enkf")
        mean, covariance = kalman(flat(columns(members)))
        np.testing.assert_allclose(found.mean(axis=0), mean, atol=1e-10)
        errors.append(np.linalg.norm(np.cov(found.T) - covariance) / np.linalg.norm(covariance))
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < errors[0] / 4  # sampling error would fall eightfold


@CHUNKS
def test_the_localised_enkf(chunks):
    members, time = inflated(flat(columns()), 1.2), NOON.astype("datetime64[us]").astype(int)
    noise = stream(0, "perturbed observations", time).normal(size=(8, len(TABLE)))
    values = TABLE.value.values + (noise - noise.mean(axis=0)) * TABLE.error_std.values
    covariance, expected = np.cov(members.T), members.copy()
    for n, taper in enumerate(TAPERS.T):
        near, h = taper > 0, OPERATOR[taper > 0]
        total = h @ covariance @ h.T + np.diag(TABLE.error_std[near] ** 2 / taper[near])
        expected[:, n] += (values[:, near] - members @ h.T) @ np.linalg.solve(
            total, h @ covariance[n]
        )
    found = analysed(chunks, filter="enkf", localization=LOCAL, inflation={"variance_factor": 1.2})
    np.testing.assert_allclose(found, expected, atol=1e-9)


@CHUNKS
def test_the_localised_ensrf(chunks):
    members = inflated(flat(columns()), 1.2)
    expected = textbook.ensrf(
        members, members[:, OBSERVED], TABLE.value, TABLE.error_std, TAPERS, TAPERS[:, OBSERVED]
    )
    found = analysed(chunks, filter="ensrf", localization=LOCAL, inflation={"variance_factor": 1.2})
    np.testing.assert_allclose(found, expected, atol=1e-9)


def vertical_taper():
    """Cut to the modes that hold 99% of it, with ones on its diagonal again."""
    eigenvalues, vectors = np.linalg.eigh(textbook.gaspari_cohn(LEVELS - LEVELS[:, None], VERTICAL))
    kept = eigenvalues.cumsum() > 0.01 * eigenvalues.sum()
    taper = (vectors * eigenvalues * kept) @ vectors.T
    taper /= np.sqrt(np.outer(taper.diagonal(), taper.diagonal()))
    return np.kron(taper, np.ones((ring.SITES, ring.SITES)))


@pytest.fixture
def climate(here):
    columns(15, seed=5).to_netcdf("climate.nc")
    return np.cov(flat(columns(15, seed=5)).T)


@CHUNKS
@pytest.mark.parametrize("weight", [0, 0.3])
def test_the_getkf_tapers_the_covariance_between_levels(chunks, weight, climate):
    members = flat(columns())
    covariance = 1.2 * ((1 - weight) * np.cov(members.T) + weight * climate) * vertical_taper()
    hybrid = {"static": {"files": "climate.nc"}, "weight": weight} if weight else None
    found = analysed(
        chunks,
        filter="getkf",
        localization=LOCAL,
        inflation={"variance_factor": 1.2},
        hybrid=hybrid,
    )
    np.testing.assert_allclose(
        found, by_gain(inflated(members, 1.2), covariance, ACROSS), atol=1e-9
    )


@CHUNKS
@pytest.mark.parametrize("weight", [0.4, 1])
def test_a_hybrid_covariance(chunks, weight, climate):
    members = flat(columns())
    hybrid = {"static": {"files": "climate.nc"}, "weight": weight, "scale": 0.5}
    expected = by_gain(members, (1 - weight) * np.cov(members.T) + weight * 0.5 * climate, TAPERS)
    np.testing.assert_allclose(
        analysed(chunks, localization=LOCAL, hybrid=hybrid), expected, atol=1e-9
    )


@CHUNKS
@pytest.mark.parametrize("name", ["letkf", "ensrf", "enkf"])
def test_a_hybrid_gain(chunks, name, climate):
    options = {"filter": name, "localization": LOCAL, "inflation": {"variance_factor": 1.2}}
    first = analysed(**options)
    second = by_gain(first, 0.5 * climate, TAPERS)
    hybrid = {"method": "gain", "static": {"files": "climate.nc"}, "weight": 0.3, "scale": 0.5}
    expected = first + 0.3 * (second - first).mean(axis=0)
    np.testing.assert_allclose(analysed(chunks, hybrid=hybrid, **options), expected, atol=1e-9)


@pytest.mark.parametrize("name", ["enkf", "ensrf", "getkf"])
def test_points_that_are_masked_or_out_of_reach_come_back_bit_for_bit(name):
    background = globe(step=15)
    background.t[:, 0, 6, :3] = background.t[2, 1, 6, 0] = np.nan
    table = soundings(5).assign(latitude=5.0, longitude=[1.0, 5, 9, 13, 17], pressure_hpa=250)
    localization = {"cutoff_km": 2500, "vertical_cutoff_ln_p": 3}
    found = dap.assimilate(background, table, filter=name, localization=localization).analysis.t[
        :, 0
    ]
    np.testing.assert_array_equal(found[..., 6:20], background.t[..., 6:20])
    np.testing.assert_array_equal(found[:, :2, 6, 0], background.t[:, :2, 6, 0])
    assert (found[:, 2, 6, 0].values != background.t[:, 2, 6, 0].values).all()


@pytest.mark.parametrize("chunks", [None, {"lon": 5}])
def test_recentring_on_a_finer_grid_with_other_levels_and_units(here, chunks):
    def plane(grid):
        return (250 + 0.1 * grid.lat + 0.02 * grid.lon + 8 * np.log(grid.level)).transpose(
            "level", ...
        )

    level = "level", [1000.0, 600, 300], {"units": "hPa"}
    fine = xr.Dataset(
        coords={
            "level": level,
            "lat": np.arange(-64.0, 65, 4),
            "lon": np.arange(0.0, 360, 4),
            "time": NOON,
        }
    )
    fine.assign(t=(plane(fine) - 273.15).assign_attrs(units="degC")).to_netcdf("fine.nc")
    options = {"localization": {"cutoff_km": 5000}, "screening": {"allow_large_offset": True}}
    background = globe()
    plain = dap.assimilate(background, soundings(), **options).analysis
    background = background.chunk(chunks) if chunks else background
    found = dap.assimilate(
        background, soundings(), recentre={"files": "fine.nc", "weight": 0.75}, **options
    ).analysis
    is_covered = (abs(plain.lat) < 64) & (plain.level > 300)
    expected = plain.t + (0.75 * (plane(plain) - plain.t_mean)).where(is_covered, 0)
    np.testing.assert_allclose(found.t, expected.transpose(*found.t.dims), atol=1e-9)
    np.testing.assert_allclose(found.ps, plain.ps, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filter": "ensrf", "weights_every": 2}, "only the plain `letkf`"),
        ({"filter": "ensrf", "hybrid": {"static": {"files": "t.nc"}}}, "Use `method: gain`"),
        ({"hybrid": {"static": {"files": "t.nc"}}}, "static: its files lack ps"),
        ({"hybrid": {"static": {"files": "gap.nc"}}}, "states lack 'ps' at 12 cells"),
        ({"inflation": {"additive": {"library": {"files": "gap.nc"}}}}, "states lack 'ps'"),
        (
            {"recentre": {"files": "celsius.nc"}},
            "its 't' is 2.. standard deviations from",
        ),
        ({"recentre": {"files": "later.nc"}}, "no analysis at 2020-01-01T12"),
        ({"recentre": {"files": "metres.nc"}}, "is in m, and the background's in K"),
    ],
)
def test_faults(here, options, message):
    gap = globe()
    gap.ps[1, 2] = np.nan
    gap.to_netcdf("gap.nc")
    (globe().t - 273.15).drop_attrs(deep=False).to_netcdf("celsius.nc")
    globe()[["t"]].to_netcdf("t.nc")
    globe().assign_coords(time=NOON + np.timedelta64(1, "D")).to_netcdf("later.nc")
    globe().t.assign_attrs(units="m").to_netcdf("metres.nc")
    with pytest.raises(dap.InputError, match=message):
        dap.assimilate(globe(), soundings(), **options)


def test_the_getkf_lets_a_field_with_no_height_hear_all_levels_alike():
    background = globe()
    background["t"][:] = background.t[:, :1].values
    row = soundings(1).assign(latitude=0, longitude=0)
    options = {"filter": "getkf", "localization": {"cutoff_km": 5000, "vertical_cutoff_ln_p": 0.3}}
    increments = [
        dap.assimilate(background, row.assign(pressure_hpa=one), **options).analysis.ps_increment
        for one in (850, 250)
    ]
    assert increments[0].any()
    np.testing.assert_allclose(*increments, atol=1e-9)
