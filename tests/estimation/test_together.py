"""Everything that learns, in one run."""

import numpy as np
import pytest
import xarray as xr

import da_pipeline as dap
from tests.samples import assert_products_follow_cf, read

SOURCES = [
    {
        "name": "sondes",
        "simulate": {"stations": 40, "interval": "6h", "bias": 1},
        "variable": "streamfunction",
        "error_std": 2,
        "bias": {"by": "station", "predictors": ["background"]},
        "estimate_error": True,
        "error_correlation": {"duration": "6h", "vertical_ln_p": 1},
        "updates": ["streamfunction", "shear"],
    },
    {"simulate": {"stations": 40}, "variable": "tracer", "error_std": 0.2, "unbiased": True},
    {
        "simulate": {"stations": 40},
        "variable": "rain",
        "operator": {"expression": "maximum(tracer, 0)"},
        "error_std": 0.05,
        "precipitation": {"dry_below": 0.01, "relative_error": 0.5},
    },
]
EVERYTHING = {
    "model.parameters.truncation": 10,
    "background.from_model.members": 6,
    "observations": SOURCES,
    "analysis.times.end": "2000-01-02T12:00",
    "analysis.localization": {"cutoff_km": 6000, "vertical_cutoff_ln_p": 2},
    "analysis.inflation": {
        "adaptive": {"field": True},
        "additive": {"std": {"tracer": 0.02}, "length_km": 2000},
        "rtps": 0.2,
    },
    "analysis.parameters.shear": {"start": 30, "std": 3},
    "analysis.smoother": True,
}


@pytest.mark.parametrize(
    "more",
    [
        {
            "model_bias": {"method": "dee_da_silva"},
            "running_in_place": {"min_gain": -9, "max_passes": 2},
        },
        {
            "model_bias": {"method": "augmented", "std": {"tracer": 0.01}, "length_km": 3000},
            "weights_every": 2,
            "outer_loop": {},
        },
        {
            "model_bias": {"method": "low_dimensional", "training": {"cycles": 8}, "modes": 2},
            "incremental_update": True,
        },
    ],
    ids=lambda one: one["model_bias"]["method"],
)
def test_chunks_and_a_resume_change_nothing(here, more):
    settings = EVERYTHING | {f"analysis.{key}": value for key, value in more.items()}
    whole = dap.run("tracer-flux", output="whole", overrides=settings)
    settings |= {"compute.chunks": {"latitude": 9, "longitude": 20}}
    dap.run("tracer-flux", output="out", overrides=settings | {"analysis.times.end": "2000-01-02"})
    resumed = dap.run("tracer-flux", output="out", overrides=settings)
    for group in ("analysis", "estimates", "feedback"):
        xr.testing.assert_allclose(read("out", group), read("whole", group), rtol=1e-8, atol=1e-8)
    for name, one in whole["estimates"].items():
        assert resumed["estimates"][name] == pytest.approx(one)
    learnt = read(group="estimates")
    assert all(np.isfinite(one).all() for one in learnt.values())
    assert {"variance_factor", "error_std", "observation_bias", "shear", "tracer_bias"} <= set(
        learnt
    )
    if "weights_every" in more:
        assert_products_follow_cf()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"observations.0.bias": True}, "observations.0.bias: with no anchor"),
        ({"observations.0.unbiased": True}, "no source has a `bias` to anchor"),
        ({"observations.0.updates": ["stat"]}, "updates: 'stat' is not among"),
        (
            {"observations.0.simulate.faulty": {40: {"bias": 1}}},
            "faulty.40: there is no such station",
        ),
        ({"analysis.parameters.forcng": {"start": 1, "std": 1}}, "Did you mean 'forcing'"),
        (
            {"analysis.parameters.forcing": {"start": 5, "std": 1, "max": 1}},
            "beyond `min` or `max`",
        ),
        (
            {
                "analysis.parameters.forcing": {"start": 5, "std": 1},
                "observations.0.updates": ["state"],
            },
            "no source may update it",
        ),
        ({"analysis.parameters.forcing": {"std": 1}}, "Give its `start`"),
        (
            {"analysis.parameters.forcing": {"start": 1, "std": 1, "length": 2}},
            "so this is one number",
        ),
        (
            {"analysis.model_bias": {"method": "simplified", "modes": 2}},
            "`simplified` has no use for it",
        ),
        (
            {"analysis.model_bias": {"method": "augmented"}},
            "model_bias.std: `augmented` needs this",
        ),
        ({"analysis.inflation.additive": {"std": {"state": 1}, "length_km": 5}}, "need a `length`"),
        (
            {
                "observations.0.estimate_error": True,
                "observations.0.precipitation": {"dry_below": 1},
            },
            "those of rain are not",
        ),
    ],
)
def test_faults(here, overrides, message):
    with pytest.raises(dap.InputError, match=message):
        dap.run("lorenz96", overrides=overrides)
