"""The whole Python call beside an independent H and LETKF."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import da_pipeline as dap
from tests import textbook
from tests.samples import globe, soundings


def observe(background, table):
    values = background.t.pad(lon=(0, 1), mode="wrap").transpose(..., "member").values
    axes = np.log(background.level), background.lat, np.append(background.lon, 360)
    places = np.column_stack([np.log(table.pressure_hpa), table.latitude, table.longitude % 360])
    return RegularGridInterpolator(axes, values)(places).T


def expected(background, table, taper, **options):
    """`taper(distance, pressure)` gives the weights, with no pressure for `ps`."""
    observed, result = observe(background, table), background.copy(deep=True)
    for j, i in np.ndindex(background.ps.shape[1:]):
        place = background.lat.values[j], background.lon.values[i]
        distance = textbook.haversine_km(*place, table.latitude.values, table.longitude.values)
        columns = [(result.t.values[:, k, j, i], p) for k, p in enumerate(background.level.values)]
        for members, pressure in [*columns, (result.ps.values[:, j, i], None)]:
            if np.isfinite(members).all():
                weights = taper(distance, pressure)
                members[:] = textbook.letkf(
                    members, observed, table.value, table.error_std, weights, **options
                )
    return result


def assert_matches(analysis, reference):
    for name, spread in (("t", 1), ("ps", 100)):
        np.testing.assert_allclose(
            analysis[name][:, 0], reference[name], rtol=0, atol=1e-9 * spread
        )


def with_awkward_places(table):
    table.loc[:5, "latitude"] = [90, -90, 89.9, 0, 10, -10]
    table.loc[:5, "longitude"] = [0, 123, -170, 180, -180, 359.9]
    return table


@pytest.mark.parametrize(("members", "count"), [(20, 12), (6, 300), (12, 80)])
@pytest.mark.parametrize("shape", ["gaspari_cohn", "gaussian", "box"])
def test_horizontal_tapers_at_the_poles_and_the_date_line(members, count, shape):
    background, table = globe(members), with_awkward_places(soundings(count))
    localization = {"cutoff_km": 5000, "taper": shape}
    result = dap.assimilate(
        background, table, localization=localization, inflation={"variance_factor": 1.2}
    )
    taper = getattr(textbook, shape)
    reference = expected(background, table, lambda d, _: taper(d, 5000), variance_factor=1.2)
    assert_matches(result.analysis, reference)
    np.testing.assert_allclose(result.analysis.t_mean[0], reference.t.mean("member"))
    np.testing.assert_allclose(result.analysis.t_spread[0], reference.t.std("member", ddof=1))
    np.testing.assert_allclose(
        result.analysis.t_background_spread[0], background.t.std("member", ddof=1)
    )
    np.testing.assert_allclose(
        result.analysis.t_increment[0], (reference - background).t.mean("member"), atol=1e-9
    )


def test_sigma_is_another_way_to_give_the_width():
    background, table = globe(), soundings()
    result = dap.assimilate(background, table, localization={"sigma_km": 1500, "taper": "gaussian"})
    reference = expected(
        background, table, lambda d, _: np.exp(-0.5 * (d / 1500) ** 2) * (d < 5477.2)
    )
    assert_matches(result.analysis, reference)


@pytest.mark.parametrize("at_surface", [False, True])
@pytest.mark.parametrize("unit", ["ln_p", "levels"])
def test_vertical_and_horizontal_tapers_multiply(unit, at_surface):
    background, table = globe(10), soundings(150)
    if at_surface:
        background.ps.attrs["standard_name"] = "surface_air_pressure"

    def height(pressure):
        if unit == "ln_p":
            return np.log(pressure)
        return np.interp(np.log(pressure), np.log([250, 500, 850]), [2, 1, 0])

    def taper(distance, pressure):
        pressure = pressure or (850 if at_surface else None)
        apart = height(table.pressure_hpa.values) - height(pressure) if pressure else 0
        return textbook.gaspari_cohn(distance, 6000) * textbook.gaspari_cohn(apart, 0.9)

    result = dap.assimilate(
        background, table, localization={"cutoff_km": 6000, f"vertical_cutoff_{unit}": 0.9}
    )
    assert_matches(result.analysis, expected(background, table, taper))


def test_masked_cells_stay_masked_and_partly_masked_ones_stay_as_they_were():
    background, table = globe(), soundings(200)
    table = table[table.latitude > 0]
    background.t[:, 0, :3, 2:7] = background.t[2, 1, 2, 4] = background.ps[:, 2, 9] = np.nan
    result = dap.assimilate(
        background, table, localization={"cutoff_km": 9000}, inflation={"variance_factor": 1.5}
    )
    reference = expected(
        background, table, lambda d, _: textbook.gaspari_cohn(d, 9000), variance_factor=1.5
    )
    assert_matches(result.analysis, reference)
    np.testing.assert_array_equal(
        result.analysis.t_mean[0].isnull(), background.t.isnull().any("member")
    )


def test_a_source_has_its_own_localisation():
    background, table = globe(), soundings(90)
    own = {"cutoff_km": 9000, "taper": "gaussian", "vertical_cutoff_ln_p": 1.0}
    sources = [table[:60], {"data": table[60:], "localization": own}]

    def taper(distance, pressure):
        apart = np.log(table.pressure_hpa.values[60:] / pressure) if pressure else np.zeros(30)
        wide = textbook.gaussian(distance[60:], 9000) * textbook.gaussian(apart, 1.0)
        return np.append(textbook.gaspari_cohn(distance[:60], 4000), wide)

    result = dap.assimilate(background, sources, localization={"cutoff_km": 4000})
    assert_matches(result.analysis, expected(background, table, taper))


@pytest.mark.parametrize("shape", ["gaspari_cohn", "box"])
def test_the_cap_keeps_the_nearest(shape):
    background, table = globe(), soundings(200)
    localization = {"cutoff_km": 6000, "max_observations": 7, "taper": shape}

    def taper(distance, _):
        return getattr(textbook, shape)(distance, 6000) * (distance <= np.sort(distance)[6])

    result = dap.assimilate(background, table, localization=localization)
    assert_matches(result.analysis, expected(background, table, taper))


def test_relaxations_then_bounds():
    background, table = globe(), soundings()
    inflation = {"variance_factor": 1.21, "rtpp": 0.3, "rtps": 0.6}
    result = dap.assimilate(
        background,
        table,
        localization={"cutoff_km": 5000},
        inflation=inflation,
        bounds={"t": {"min": 269, "max": 271.5}},
    )
    plain = expected(
        background, table, lambda d, _: textbook.gaspari_cohn(d, 5000), variance_factor=1.21
    )
    prior = 1.1 * (background - background.mean("member"))
    relaxed = 0.7 * (plain - plain.mean("member")) + 0.3 * prior
    relaxed *= 0.4 + 0.6 * prior.std("member") / relaxed.std("member")
    reference = relaxed + plain.mean("member")
    assert_matches(result.analysis, reference.assign(t=reference.t.clip(269, 271.5)))


def test_feedback_is_the_local_solve_at_each_observation():
    background, table = globe(), soundings(30)
    feedback = dap.assimilate(background, table, localization={"cutoff_km": 7000}).feedback
    observed = observe(background, table)
    np.testing.assert_allclose(feedback.background, observed.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(feedback.background_spread, observed.std(axis=0, ddof=1))
    for row in table.itertuples():
        distance = textbook.haversine_km(
            row.latitude, row.longitude, table.latitude.values, table.longitude.values
        )
        taper = textbook.gaspari_cohn(distance, 7000)
        members = textbook.letkf(
            observed[:, row.Index], observed, table.value, table.error_std, taper
        )
        assert feedback.analysis[row.Index] == pytest.approx(members.mean(), abs=1e-9)
        assert feedback.analysis_spread[row.Index] == pytest.approx(members.std(ddof=1), abs=1e-9)


@pytest.mark.parametrize("periodic", [False, True])
def test_cartesian_grid_with_depth(periodic):
    random = np.random.default_rng(3)
    x, y, depth = np.arange(0.0, 100, 10), np.arange(0.0, 50, 10), np.array([5.0, 50, 200])
    values = random.normal(size=(8, 3, 5, 10))
    background = xr.Dataset(
        {"salt": (("ens", "depth", "y", "x"), values)},
        {"x": x, "y": y, "depth": ("depth", depth, {"units": "m"})},
    )
    k, j, i = np.unravel_index(random.choice(150, 25, replace=False), (3, 5, 10))
    table = pd.DataFrame(
        {
            "x": x[i],
            "y": y[j],
            "depth_m": depth[k],
            "value": random.normal(size=25),
            "error_std": 0.5,
        }
    )
    result = dap.assimilate(
        background,
        table,
        layout={"periodic": ["x"]} if periodic else None,
        localization={"cutoff": 35, "vertical_cutoff_m": 120},
    )
    for c, b, a in np.ndindex(3, 5, 10):
        across = (x[i] - x[a] + 50) % 100 - 50 if periodic else x[i] - x[a]
        taper = textbook.gaspari_cohn(np.hypot(across, y[j] - y[b]), 35) * textbook.gaspari_cohn(
            depth[k] - depth[c], 120
        )
        reference = textbook.letkf(values[:, c, b, a], values[:, k, j, i], table.value, 0.5, taper)
        np.testing.assert_allclose(result.analysis.salt[:, 0, c, b, a], reference, atol=1e-9)


def test_unlocalised_it_is_the_kalman_filter():
    random = np.random.default_rng(4)
    values = random.normal(size=(12, 6))
    table = pd.DataFrame({"x": [0, 2, 5], "value": [1.0, -1.0, 0.5], "error_std": [0.5, 1.0, 2.0]})
    result = dap.assimilate(
        xr.Dataset({"u": (("member", "x"), values)}, {"x": np.arange(6)}), table
    )
    mean, covariance = textbook.kalman(
        values.mean(axis=0),
        np.cov(values.T),
        np.eye(6)[table.x],
        table.value.values,
        np.diag(table.error_std**2),
    )
    np.testing.assert_allclose(result.analysis.u_mean[0], mean, atol=1e-12)
    np.testing.assert_allclose(np.cov(result.analysis.u[:, 0].T), covariance, atol=1e-12)
