"""How often the verdict is right, over Lorenz-96 twins of which half are broken.

    python benchmarks/verdicts.py [FIRST_SEED] [SEEDS]

The runs are given only the observations, as a real run is. A run counts as broken if a fault was
planted in it, or if its error passes three times its spread.
"""

import logging
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml

import da_pipeline as dap

SITES, CYCLES, MEMBERS = 40, 160, 10
TIMES = pd.date_range("2000-01-01", periods=CYCLES + 1, freq="6h")
CHECKED = {"screening": {"outlier_sigmas": 4}}
# The keys of `analysis`, those of the source, and what else is planted.
HEALTHY = {
    "a constant factor": ({}, {}, {}),
    "an adaptive factor, from a cold start": (
        {"inflation": {"adaptive": True, "variance_factor": 1.2}},
        {},
        {"start": 3.0},
    ),
    "gross errors that are screened": (CHECKED, {}, {"gross": 0.02}),
    "relaxation, with half the sites": ({"inflation": {"rtps": 0.7}}, {}, {"every": 2}),
    "errors and a bias that are learnt": ({}, {"estimate_error": True, "bias": True}, {"bias": 1}),
    "a field that nothing observes": (
        {"inflation": {"variance_factor": 1.1, "where": "observed"}},
        {"updates": ["state"]},
        {"soil": True},
    ),
}
BROKEN = {
    "lost early": (CHECKED, {}, {"jump": 15}),
    "lost late": (CHECKED, {}, {"jump": CYCLES - 12}),
    "collapsed spread": ({"inflation": {"variance_factor": 0.9}}, {}, {}),
    "runaway spread": ({}, {"updates": ["state"]}, {"soil": True}),
    "a biased source": ({}, {}, {"bias": 1.2}),
    "errors grown": ({"inflation": {"variance_factor": 1}}, {"estimate_error": True}, {"jump": 50}),
}


def step(x: np.ndarray) -> np.ndarray:
    def tendency(x: np.ndarray) -> np.ndarray:
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    a = tendency(x)
    b = tendency(x + 0.025 * a)
    c = tendency(x + 0.025 * b)
    return x + 0.05 * (a + 2 * b + 2 * c + tendency(x + 0.05 * c)) / 6


def forecast(state: xr.Dataset, times: np.ndarray) -> xr.Dataset:
    return state.assign(state=("site", step(state["state"].values)))


def write_twin(folder: Path, seed: int, analysis: dict, source: dict, planted: dict) -> np.ndarray:
    random = np.random.default_rng(seed)
    states = random.normal(2, 3, (2, SITES))
    for _ in range(300):
        states = step(states)
    truth = [states[0]]
    for cycle in range(CYCLES):  # a jump to another state is a change that the model misses
        truth.append(states[1] if cycle == planted.get("jump") else step(truth[-1]))
    size, dims = planted.get("start", 0.5), ("member", "site")
    fields = {
        "state": (
            dims,
            truth[0] + size * (random.normal(size=SITES) + random.normal(size=(MEMBERS, SITES))),
        )
    }
    if "soil" in planted:
        fields["soil"] = dims, random.normal(0.3, 0.02, (MEMBERS, SITES))
    xr.Dataset(fields, {"site": range(SITES), "time": TIMES[0]}).to_netcdf(folder / "members.nc")
    exact = xr.DataArray(truth[1:], {"time": TIMES[1:], "site": range(SITES)}, name="value")
    table = exact.to_dataframe().reset_index()[:: planted.get("every", 1)]
    is_first = table.site % 4 != 2
    table["value"] += random.normal(size=len(table)) + planted.get("bias", 0) * is_first
    table["value"] += 20 * (random.random(len(table)) < planted.get("gross", 0))
    table[is_first].to_csv(folder / "first.csv", index=False)
    table[~is_first].to_csv(folder / "second.csv", index=False)
    common = {"variable": "state", "error_std": 1}
    shared = {key: value for key, value in source.items() if key != "bias"}
    times = {"start": TIMES[1].isoformat(), "end": TIMES[-1].isoformat(), "every": "6h"}
    model = {"python": f"{__file__}:forecast"} if "soil" in planted else {"name": "lorenz96"}
    recipe = {
        "model": model,
        "background": {"files": "members.nc", "periodic": ["site"]},
        "observations": [
            {"files": "first.csv", **common, **source},
            {"files": "second.csv", **common, **shared, "unbiased": "bias" in source},
        ],
        "analysis": {
            "times": times,
            "window": ["-6h", "0h"],
            "localization": {"cutoff": 12},
            "inflation": {"variance_factor": 1.1},
            **analysis,
        },
        "output": {"path": "out", "report": False, "times_per_file": CYCLES},
    }
    (folder / "recipe.yaml").write_text(yaml.safe_dump(recipe))
    return np.array(truth[1:])


def judged(seed: int, *kind: dict) -> tuple[dict, float]:
    """Give the verdict, and the largest ratio of error to spread in a twentieth of the run."""
    with tempfile.TemporaryDirectory() as name:
        truth = write_twin(Path(name), seed, *kind)
        verdict = dap.run(Path(name, "recipe.yaml"))["verdict"]
        with dap.open_reanalysis(Path(name, "out")) as out:
            squares = np.array([(out.state_mean.values - truth) ** 2, out.state_spread.values**2])
    errors, spreads = squares.reshape(2, 20, -1).mean(axis=2)
    return verdict, float(np.sqrt(errors / spreads)[4:].max())


if __name__ == "__main__":
    logging.disable()
    first, count = [*map(int, sys.argv[1:]), *[100, 4][len(sys.argv) - 1 :]]
    tally: Counter[tuple[str, str]] = Counter()
    for title, kind in (HEALTHY | BROKEN).items():
        for seed in range(first, first + count):
            verdict, ratio = judged(seed, *kind)
            is_broken = title in BROKEN or ratio > 3
            tally["broken" if is_broken else "healthy", verdict["level"]] += 1
            concerns = "; ".join(dict.fromkeys(own["title"] for own in verdict["concerns"]))
            print(
                f"{title}, {seed}: {ratio:.1f} spreads, {verdict['level']}. {concerns}", flush=True
            )
    for (kind, level), number in sorted(tally.items()):
        print(f"{number} {kind} runs were called {level}.")
