"""Correlated errors and variable localisation, against the textbook."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import sqrtm

import da_pipeline as dap
from tests import textbook
from tests.analysis.test_against_textbook import expected, observe
from tests.samples import HOUR, NOON, globe, soundings

SCALES = {"duration": "2h", "vertical_ln_p": 0.3, "share": 0.9}


def ascents():
    """Stations with from one to six reports, shuffled."""
    stations = soundings(6).assign(station=list("ABCDEF"))
    table = stations.loc[np.repeat(range(6), range(1, 7))].reset_index(drop=True)
    own = soundings(len(table), seed=4)
    table = table.assign(**own[["pressure_hpa", "value", "error_std"]])
    return table.assign(time=NOON + HOUR * (np.arange(len(table)) % 3 - 1)).sample(
        frac=1, random_state=0
    )


def correlations(table, scales):
    def apart(values):
        return np.abs(np.subtract.outer(*[np.asarray(values)] * 2))

    hours, levels = apart((table.time - NOON) / HOUR), apart(np.log(table.pressure_hpa))
    matrix = np.exp(-hours / 2) if "duration" in scales else hours == 0
    matrix = matrix * np.exp(-levels / 0.3) * np.equal.outer(*[table.station.to_numpy(object)] * 2)
    share = scales.get("share", 1)
    return share * matrix + (1 - share) * np.eye(len(table))


def full_r_letkf(members, observed, values, precision):
    y, size = (observed - observed.mean(axis=0)).T, len(members)
    covariance = np.linalg.inv((size - 1) * np.eye(size) + y.T @ precision @ y)
    mean_weights = covariance @ y.T @ precision @ (values - observed.mean(axis=0))
    weights = sqrtm((size - 1) * covariance) + mean_weights[:, None]
    return members.mean(axis=0) + weights.T @ (members - members.mean(axis=0))


@pytest.mark.parametrize("scales", [SCALES, {"vertical_ln_p": 0.3}])
@pytest.mark.parametrize("chunks", [None, {"lat": 3}])
def test_correlated_errors_are_a_full_r(scales, chunks):
    background, table = globe(), ascents()
    analysis = dap.assimilate(
        background.chunk(chunks) if chunks else background,
        {"data": table, "error_correlation": scales},
        localization={"cutoff_km": 9000},
    ).analysis.t.values[:, 0]
    precision = np.linalg.inv(
        correlations(table, scales) * np.outer(table.error_std, table.error_std)
    )
    observed = observe(background, table)
    for j, i in np.ndindex(background.ps.shape[1:]):
        place = background.lat.values[j], background.lon.values[i]
        distance = textbook.haversine_km(*place, table.latitude.values, table.longitude.values)
        root = textbook.gaspari_cohn(distance, 9000) ** 0.5
        reference = full_r_letkf(
            background.t.values[:, :, j, i],
            observed,
            table.value.values,
            precision * np.outer(root, root),
        )
        np.testing.assert_allclose(analysis[:, :, j, i], reference, rtol=0, atol=1e-9)


def test_correlations_that_cannot_hold_or_join_nothing(caplog):
    table = ascents().assign(pressure_hpa=500)
    with pytest.raises(dap.InputError, match="would have just the same error"):
        dap.assimilate(globe(), {"data": table, "error_correlation": {"vertical_ln_p": 1}})
    with pytest.raises(dap.InputError, match="vertical_m: some of the source's rows have no such"):
        dap.assimilate(globe(), {"data": table, "error_correlation": {"vertical_m": 1}})
    dap.assimilate(globe(), {"data": soundings(), "error_correlation": SCALES})
    assert "joins no two reports" in caplog.text


@pytest.mark.parametrize("chunks", [None, {"lon": 5}])
@pytest.mark.parametrize("updates", [["t"], {"air_temperature": "t"}])
def test_a_field_hears_only_its_own_observations(updates, chunks):
    background, private, shared = globe(), soundings(20, seed=2), soundings(20, seed=3)
    probe = pd.DataFrame({"latitude": [30], "longitude": 60, "variable": "ps", "value": 1e5})
    result = dap.assimilate(
        background.chunk(chunks) if chunks else background,
        [{"data": private, "updates": updates}, shared, {"data": probe, "use": "monitor"}],
        localization={"cutoff_km": 7000},
    )
    for name, table, spread in (("t", pd.concat([private, shared]), 1), ("ps", shared, 100)):
        reference = expected(background, table, lambda far, _: textbook.gaspari_cohn(far, 7000))
        np.testing.assert_allclose(
            result.analysis[name][:, 0], reference[name], rtol=0, atol=1e-9 * spread
        )
    assert result.feedback.analysis.values[-1] == pytest.approx(
        reference.ps.sel(lat=30, lon=60).values.mean(), abs=1e-7
    )


def test_updates_of_a_variable_that_is_not_observed_are_refused():
    with pytest.raises(dap.InputError, match="ps: this source does not observe it"):
        dap.assimilate(globe(), {"data": soundings(), "updates": {"ps": ["ps"]}})
