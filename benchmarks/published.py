"""Repeat the published twin experiments, and print our errors beside theirs.

    python benchmarks/published.py [lorenz] [timing] [spin-up] [weights]

Each figure is the mean over five seeds. Only the inflation in `timing` was chosen on them.
"""

import argparse
import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from typing import Any

import numpy as np

import da_pipeline as dap

SEEDS = range(1, 6)


def cycles(count: int, hours: int) -> dict[str, Any]:
    start = datetime(2000, 1, 1)
    end = start + (count - 1) * timedelta(hours=hours)
    times = {"start": start.isoformat(), "end": end.isoformat(), "every": f"{hours}h"}
    return {"analysis.times": times, "analysis.window": [f"-{hours}h", "0h"]}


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


def run(recipe: str, overrides: dict[str, Any], seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        summary = dap.run(recipe, output=folder, overrides=overrides | {"seed": seed})
        if recipe == "quickstart":
            with dap.open_reanalysis(folder) as fields:
                squares = (fields.streamfunction_mean - fields.streamfunction_truth) ** 2
                by_area = squares.weighted(np.cos(np.radians(fields.latitude)))
                errors = by_area.mean(["pressure", "latitude", "longitude"]).values ** 0.5
            summary["cycles"] = 1 + max(np.flatnonzero(errors >= OBSERVATION_ERROR) + 1, default=0)
    return summary


def over_seeds(recipe: str, overrides: dict[str, Any], *keys: str) -> str:
    with ProcessPoolExecutor() as pool:
        summaries = list(pool.map(run, [recipe] * len(SEEDS), [overrides] * len(SEEDS), SEEDS))
    columns = ([float(one[key]) for one in summaries] for key in keys)
    return " | ".join(
        f"{statistics.mean(one):.3g} ({min(one):.3g}–{max(one):.3g})" for one in columns
    )


def lorenz() -> None:
    print("| experiment | ours (range) | published |\n|---|---|---|")
    for name, (recipe, overrides, published) in LORENZ.items():
        print(
            f"| {name} | {over_seeds(recipe, overrides, 'analysis_rmse')} | {published} |",
            flush=True,
        )


def timing() -> None:
    print("| timing | error (range) |\n|---|---|")
    for name in ("4d", "fgat", "3d"):
        overrides = SPREAD_OUT | {"analysis.timing": name}
        print(f"| `{name}` | {over_seeds('lorenz96', overrides, 'analysis_rmse')} |", flush=True)


def spin_up() -> None:
    print(
        "| start | filter | cycles to converge | final error | smoother's |\n|---|---|---|---|---|"
    )
    for start, own in {"overconfident": OVERCONFIDENT, "climate": {}}.items():
        for name, loop in {"plain": {}, "running in place": IN_PLACE}.items():
            cells = over_seeds(
                "quickstart", COLD | own | loop, "cycles", "analysis_rmse", "smoother_rmse"
            )
            print(f"| {start} | {name} | {cells} |", flush=True)


def weights() -> None:
    print("| stations | every point | every third |\n|---|---|---|")
    for stations, own in {500: COLD | {"analysis.smoother": False}, 150: {}}.items():
        errors = (
            over_seeds("quickstart", own | {"analysis.weights_every": every}, "analysis_rmse")
            for every in (1, 3)
        )
        print(f"| {stations} | {' | '.join(errors)} |", flush=True)


if __name__ == "__main__":
    experiments = {"lorenz": lorenz, "timing": timing, "spin-up": spin_up, "weights": weights}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", nargs="*", default=list(experiments))
    for name in parser.parse_args().which:
        experiments[name]()
        print()
