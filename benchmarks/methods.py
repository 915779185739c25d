"""The filters, the hybrids and the yardsticks, side by side.

    python benchmarks/methods.py [lorenz96] [lorenz63] [hybrid] [deep-layers]

Each figure is the mean over five seeds, on which no setting was chosen.
"""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from twins import SEEDS, cycles, heading, main, mean_and_range, over_seeds, row

import da_pipeline as dap

LEVELS, COLUMNS, MEMBERS, CHANNELS = 40, 400, 10, 8


def lorenz96() -> None:
    heading("method", "error")
    methods = "analysis_rmse", "ekf", "3dvar", "4dvar"
    errors = over_seeds("lorenz96-yardsticks", {}, *methods).split(" | ")
    for name, error in zip(("letkf", *methods[1:]), errors, strict=True):
        row(name, error)
    static = {"static": {"from_model": 100}, "scale": 0.02, "weight": 0.05}
    for name, own in {
        "getkf": {"filter": "getkf"},
        "ensrf": {"filter": "ensrf"},
        "enkf": {"filter": "enkf", "localization.cutoff": 15, "inflation.variance_factor": 1.1},
        "hybrid covariance": {"hybrid": static, "inflation.variance_factor": 1.02},
        "hybrid gain": {"hybrid": static | {"method": "gain"}},
    }.items():
        settings = {f"analysis.{key}": one for key, one in own.items()} | {"twin.yardsticks": []}
        row(name, over_seeds("lorenz96-yardsticks", settings, "analysis_rmse"))


def lorenz63() -> None:
    heading("steps", "windows", "4D-Var", "published")
    for steps, windows, scale, published in ((8, 10, 0.0001, 0.31), (25, 3, 0.005, 0.53)):
        yardstick = {"method": "4dvar", "windows": windows, "scale": scale}
        settings = cycles(1000, steps) | {"twin.yardsticks": [yardstick]}
        row(steps, windows, over_seeds("lorenz63", settings, "4dvar"), published)


def hybrid() -> None:
    heading("filter", "cutoff", "ρ", "error")
    gain = {"analysis.hybrid.method": "gain", "analysis.hybrid.weight": 0.1}
    for name, own, cutoff, factor in (
        ("letkf", {"analysis.hybrid": None}, 12, 1.2),
        ("letkf", {"analysis.hybrid": None}, 8, 1.15),
        ("hybrid covariance", {}, 10, 1.1),
        ("hybrid covariance", {}, 8, 1.1),
        ("hybrid gain", gain, 10, 1.12),
    ):
        tuned = {
            "analysis.localization.cutoff": cutoff,
            "analysis.inflation.variance_factor": factor,
        }
        row(name, cutoff, factor, over_seeds("lorenz96-hybrid", own | tuned, "analysis_rmse"))


def layer_errors(name: str | None, cutoff: float | None, seed: int) -> float:
    """Columns that are independent, and correlated over three levels. Each is seen through eight
    Gaussian kernels that are twelve levels wide at half their height."""
    random, levels = np.random.default_rng(seed), np.arange(LEVELS)
    correlation = np.exp(-0.5 * ((levels - levels[:, None]) / 3) ** 2)
    draws = random.multivariate_normal(0 * levels, correlation, (MEMBERS + 1, COLUMNS))
    truth, members = draws[0], draws[1:]
    kernels = np.exp(-0.5 * ((levels - np.linspace(2, 37, CHANNELS)[:, None]) / 5.1) ** 2)
    kernels /= kernels.sum(axis=1, keepdims=True)
    table = pd.DataFrame(np.tile(kernels, (COLUMNS, 1))).add_prefix("ak_")
    table["x"] = np.repeat(np.arange(COLUMNS), CHANNELS)
    table["value"] = (truth @ kernels.T).ravel() + random.normal(0, 0.1, len(table))
    height = "height", 500.0 * levels, {"units": "m", "positive": "up"}
    background = xr.Dataset(
        {"t": (("member", "x", "height"), members)}, {"x": range(COLUMNS), "height": height}
    )
    if name is None:
        return float(np.sqrt(np.mean((members.mean(axis=0) - truth) ** 2)))
    source = {"data": table, "error_std": 0.1, "operator": {"averaging_kernel": {"weights": "ak"}}}
    localization = {"cutoff": 1, "vertical_cutoff_m": cutoff and 500 * cutoff}
    result = dap.assimilate(background, source, filter=name, localization=localization)
    return float(np.sqrt(((result.analysis.t_mean[0] - truth) ** 2).mean()))


def deep_layers() -> None:
    heading("filter", "vertical cutoff, in levels", "error")
    for name, cutoff in ((None, None), ("letkf", None), ("letkf", 2), ("getkf", 16)):
        errors = map(partial(layer_errors, name, cutoff), SEEDS)
        row(name or "none", cutoff or "none", mean_and_range(list(errors)))


if __name__ == "__main__":
    experiments = lorenz96, lorenz63, hybrid, deep_layers
    main({one.__name__.replace("_", "-"): one for one in experiments}, __doc__)
