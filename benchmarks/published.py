"""Repeat the published twin experiments, and print our errors beside theirs.

    python benchmarks/published.py [lorenz] [timing] [spin-up] [weights]

Each figure is the mean over five seeds. Only the inflation in `timing` was chosen on them.
"""

from typing import Any

import numpy as np
from twins import cycles, heading, main, over_seeds, row

import da_pipeline as dap


def short_window(factor: float) -> dict[str, Any]:
    return cycles(3000, 8) | {"analysis.inflation.variance_factor": factor}


LONG_WINDOW = cycles(3000, 25)
UNTAPERED = {
    "background.from_model.members": 10,
    "analysis.localization": {"cutoff": 6, "taper": "box"},
    "analysis.inflation.variance_factor": 1.046,
    "analysis.rotate": False,
}
# name: (recipe, overrides, published error)
LORENZ = {
    "Lorenz-63, 8 steps, LETKF": ("lorenz63", short_window(1.13), "0.30"),
    "Lorenz-63, 8 steps, outer loop": ("lorenz63-outer-loop", short_window(1.1), "0.27"),
    "Lorenz-63, 8 steps, running in place": (
        "lorenz63-running-in-place",
        short_window(1.1),
        "0.27",
    ),
    "Lorenz-63, 25 steps, LETKF": ("lorenz63", LONG_WINDOW, "0.66–0.68; DAPPER 0.80"),
    "Lorenz-63, 25 steps, outer loop": ("lorenz63-outer-loop", LONG_WINDOW, "0.47–0.48"),
    "Lorenz-63, 25 steps, running in place": (
        "lorenz63-running-in-place",
        LONG_WINDOW,
        "0.35–0.39",
    ),
    "Lorenz-96, 7 members, rotations": ("lorenz96", {}, "0.22"),
    "Lorenz-96, 10 members, untapered within 6 sites": ("lorenz96", UNTAPERED, "0.201"),
}

SPREAD_OUT = cycles(500, 24) | {
    "background.from_model.members": 15,
    "observations.0.simulate.interval": "6h",
    "twin.spin_up": 50,
    "analysis.inflation.variance_factor": 1.6,
}

COLD = cycles(40, 12) | {
    "observations.0.simulate.stations": 500,
    "analysis.smoother": True,
    "twin.spin_up": 30,
}
IN_PLACE = {"analysis.running_in_place": {"perturbation": 0.4}}
OVERCONFIDENT = {"background.from_model.spread": 0.05}
OBSERVATION_ERROR = 2


def convergence(folder: str) -> dict[str, float]:
    with dap.open_reanalysis(folder) as fields:
        squares = (fields.streamfunction_mean - fields.streamfunction_truth) ** 2
        by_area = squares.weighted(np.cos(np.radians(fields.latitude)))
        errors = by_area.mean(["pressure", "latitude", "longitude"]).values ** 0.5
    return {"cycles": 1 + max(np.flatnonzero(errors >= OBSERVATION_ERROR) + 1, default=0)}


def lorenz() -> None:
    heading("experiment", "ours (range)", "published")
    for name, (recipe, overrides, published) in LORENZ.items():
        row(name, over_seeds(recipe, overrides, "analysis_rmse"), published)


def timing() -> None:
    heading("timing", "error (range)")
    for name in ("4d", "fgat", "3d"):
        row(
            f"`{name}`",
            over_seeds("lorenz96", SPREAD_OUT | {"analysis.timing": name}, "analysis_rmse"),
        )


def spin_up() -> None:
    heading("start", "filter", "cycles to converge", "final error", "smoother's")
    keys = "cycles", "analysis_rmse", "smoother_rmse"
    for start, own in {"overconfident": OVERCONFIDENT, "climate": {}}.items():
        for name, loop in {"plain": {}, "running in place": IN_PLACE}.items():
            row(
                start, name, over_seeds("quickstart", COLD | own | loop, *keys, measure=convergence)
            )


def weights() -> None:
    heading("stations", "every point", "every third")
    for stations, own in {500: COLD | {"analysis.smoother": False}, 150: {}}.items():
        errors = (
            over_seeds("quickstart", own | {"analysis.weights_every": every}, "analysis_rmse")
            for every in (1, 3)
        )
        row(stations, *errors)


if __name__ == "__main__":
    main({"lorenz": lorenz, "timing": timing, "spin-up": spin_up, "weights": weights}, __doc__)
