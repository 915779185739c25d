"""The twin experiments of the options that learn.

    python benchmarks/self_tuning.py [adaptive] [model-error] [model-bias] [planted] [flux] [rain]
        [wrf-rain]

Each figure is the mean over five seeds, on which no setting was chosen.
"""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from twins import cycles, heading, main, over_seeds, row

import da_pipeline as dap

EXAMPLES = Path(__file__).parent.parent / "examples"
SHORTER = cycles(1200, 6) | {"twin.spin_up": 400}
FIGURES = "analysis_rmse", "variance_factor", "R"
STEP = 0.05  # Lorenz-96's, in its own units of time


def error_variance(folder: str) -> dict[str, float]:
    if not Path(folder, "estimates").exists():
        return {}
    with dap.open_reanalysis(folder, group="estimates") as learnt:
        later = learnt.isel(time=slice(learnt.sizes["time"] // 3, None))
        return {"R": float((later.error_std**2).mean())} if "error_std" in learnt else {}


def adaptive() -> None:
    heading("experiment", "error", "ρ", "R", "published error, ρ and R")
    fixed, stated = {"observations.0.estimate_error": None}, "observations.0.error_std"
    method = {"analysis.inflation.adaptive.method": "amb_omb"}
    for name, (overrides, published) in {
        "ρ from OMB²": (fixed | {stated: 1}, "0.202, 1.044"),
        "ρ from AMB·OMB": (fixed | {stated: 1} | method, "0.202, 1.042"),
        "ρ from OMB², with R wrongly 4": (fixed, "1.635, 1.021"),
        "the same, with `limits: [0.9, 1.2]`": (
            fixed | {"analysis.inflation.adaptive.limits": [0.9, 1.2]},
            "1.635, 1.021",
        ),
        "ρ and R, from R = 0.25": ({stated: 0.5}, "0.208, 1.046, 1.002"),
        "ρ and R, from R = 4: `lorenz96-adaptive`": ({}, "0.202, 1.046, 1.000"),
        "the same, with no `limits`": ({"analysis.inflation.adaptive": True}, ""),
    }.items():
        row(
            name,
            over_seeds("lorenz96-adaptive", overrides, *FIGURES, measure=error_variance),
            published,
        )


def model_error() -> None:
    heading("model error", "filter", "error", "ρ", "R", "published error, ρ and R")
    random = "lorenz96-random-error", "forcing_variance", 1
    biased = "lorenz96-biased", "forcing_wave", 1.6
    for (recipe, key, unit), amplitude, factor, published in (
        (random, 4, 1.25, ("0.36, 1.25", "0.36, 1.27", "0.38, 1.39, 0.93")),
        (random, 20, 1.45, ("0.47, 1.45", "0.47, 1.41", "0.48, 1.38, 1.02")),
        (random, 100, 2.0, ("0.64, 2.00", "0.64, 1.87", "0.64, 1.80, 1.05")),
        (biased, 1, 1.35, ("0.40, 1.35", "0.42, 1.31", "0.41, 1.35, 0.96")),
        (biased, 4, 2.0, ("0.59, 2.00", "0.61, 1.78", "0.61, 1.77, 1.01")),
        (biased, 7, 2.5, ("0.68, 2.50", "0.71, 2.11", "0.80, 1.81, 1.36")),
    ):
        joint, limits = (
            {"observations.0.estimate_error": True},
            [1, 2] if factor < 2 else [1.5, 2.5],
        )
        filters = {
            "published ρ": {"analysis.inflation": {"variance_factor": factor}},
            "adaptive ρ": {},
            f"ρ within {limits} and R": joint | {"analysis.inflation.adaptive": {"limits": limits}},
            "ρ and R, with no limits": joint,
        }
        truth = SHORTER | {f"twin.model.parameters.{key}": unit * amplitude}
        for (name, own), theirs in zip(filters.items(), (*published, ""), strict=True):
            cells = over_seeds(recipe, truth | own, *FIGURES, measure=error_variance)
            row(f"{'random' if unit == 1 else 'bias'} {amplitude}", name, cells, theirs)


def bias_pattern(folder: str) -> dict[str, float]:
    """To first order, a forecast lacks the truth's extra forcing times the step."""
    with dap.open_reanalysis(folder, group="estimates") as learnt:
        bias = learnt.state_bias[400:].load()
    wave, mean = -6.4 * STEP * np.sin(2 * np.pi * bias.site / 40), bias.mean("time")
    phase = 2 * np.pi * (bias.time.dt.hour - 3) / 24  # at the middle of the forecast
    return {
        "correlation": float(xr.corr(mean, wave)),
        "size": float(mean.std() / wave.std()),
        "daily": float(-2 * (bias * np.cos(phase)).mean() / STEP),
    }


def model_bias() -> None:
    heading("filter", "error", "correlation with the true bias", "size beside it", "daily forcing")
    additive = {"variance_factor": 1.1, "additive": {"std": {"state": 0.4}, "length": 1}}
    for inflation in (*({"variance_factor": one} for one in (1.8, 2.2, 2.6)), additive):
        cells = over_seeds(
            "lorenz96-biased", SHORTER | {"analysis.inflation": inflation}, "analysis_rmse"
        )
        row(f"`{inflation}`", cells, "", "", "")
    keys = "analysis_rmse", "correlation", "size", "daily"
    for options in (
        {"method": "dee_da_silva"},
        {"method": "simplified"},
        {"method": "augmented", "std": {"state": 0.02}, "length": 3},
        {"method": "low_dimensional", "training": {"cycles": 1000}, "modes": 10},
    ):
        overrides = SHORTER | {"analysis.model_bias": options}
        row(
            options["method"],
            over_seeds("lorenz96-model-bias", overrides, *keys, measure=bias_pattern),
        )
    for harmonics in (0, 1):
        overrides = SHORTER | {"analysis.model_bias.harmonics": harmonics}
        cells = over_seeds("lorenz96-low-dimensional", overrides, *keys, measure=bias_pattern)
        row(f"a daily forcing of 4 too, and `harmonics: {harmonics}`", cells)


def planted() -> None:
    heading("planted", "found")
    stations = (f"observation_bias, stations/state/{number}" for number in (11, 30, 12))
    row(
        "biases of 1.5, −1 and 0",
        over_seeds("lorenz96-station-bias", {}, *stations).replace("|", ";"),
    )
    row("a forcing of 8", over_seeds("lorenz96-forcing", {}, "forcing_mean"))


def flux_pattern(folder: str) -> dict[str, float]:
    with dap.open_reanalysis(folder) as fields:
        last = fields.isel(time=-1).load()
    areas = np.cos(np.radians(last.latitude)) + 0 * last.longitude
    return {
        "correlation": float(xr.corr(last.flux_mean, last.flux_truth, weights=areas)),
        "flux": float(((last.flux_mean - last.flux_truth) ** 2).weighted(areas).mean() ** 0.5),
    }


def flux() -> None:
    heading("variable localisation", "pattern correlation", "flux error", "streamfunction error")
    everything = {"observations.0.updates": None, "observations.1.updates": None}
    for name, overrides in {"with": {}, "without": everything}.items():
        keys = "correlation", "flux", "analysis_rmse"
        row(name, over_seeds("tracer-flux", overrides, *keys, measure=flux_pattern))


def rain() -> None:
    heading("gauges", "error")
    key = "observations.gauges.precipitation"
    for name, overrides in {
        "Gaussian transform": {},
        "the same, without dry reports": {f"{key}.dry_reports": False},
        "logarithm": {f"{key}.transform": "log", f"{key}.climatology": None},
        "no transform": {f"{key}.transform": "none", f"{key}.climatology": None},
        "not assimilated": {key: None, "observations.gauges.use": "monitor"},
    }.items():
        row(name, over_seeds("lorenz96-rain", overrides, "analysis_rmse"))


def wrf_rain() -> None:
    heading("transform", "RMS misfit of the withheld gauges", "mean absolute misfit")
    for transform in (None, "none", "log", "gaussian"):
        rain = {"dry_below": 0.254, "relative_error": 0.5, "transform": transform}
        settings = {"observations.0.precipitation": rain} if transform else {}
        with tempfile.TemporaryDirectory() as folder:
            dap.run(EXAMPLES / "wrf-rain.yaml", output=folder, overrides=settings)
            with dap.open_reanalysis(folder, group="feedback") as rows:
                misses = (rows.value - rows.analysis).values[rows.status.values == 1]
        row(
            transform or "as the example is",
            f"{np.mean(misses**2) ** 0.5:.2f}",
            f"{abs(misses).mean():.2f}",
        )


if __name__ == "__main__":
    experiments = adaptive, model_error, model_bias, planted, flux, rain, wrf_rain
    main({one.__name__.replace("_", "-"): one for one in experiments}, __doc__)
