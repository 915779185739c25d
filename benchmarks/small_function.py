"""What the package adds to each member and cycle of a small Python model.

    python benchmarks/small_function.py

The overhead is the run's whole time, less the time inside the model, over the members and cycles.
It holds the analysis, the products and the checkpoints, and leaves out the start and the report.
"""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml

from da_pipeline.commands.run import run_recipe
from da_pipeline.recipe.loading import load_recipe

START, ROUNDS = np.datetime64("2000-01-01", "ns"), 3


def write_case(folder: Path, members: int, cycles: int) -> Path:
    random, times = (
        np.random.default_rng(0),
        START + np.timedelta64(1, "D") * np.arange(1, cycles + 1),
    )
    stores = {name: ("member", random.normal(10, 1, members)) for name in ("soil", "slow", "flow")}
    xr.Dataset(stores, {"time": START}).to_netcdf(folder / "members.nc")
    pd.DataFrame({"time": times, "value": 10.0}).to_csv(folder / "gauge.csv", index=False)
    recipe = {
        "model": {"python": "given:below"},
        "background": {"files": "members.nc"},
        "observations": [{"files": "gauge.csv", "variable": "flow", "error_std": 1}],
        "analysis": {
            "times": {"start": str(times[0])[:10], "end": str(times[-1])[:10], "every": "1d"},
            "window": ["-1d", "0h"],
        },
        "output": {"path": "out", "report": False},
    }
    (folder / "recipe.yaml").write_text(yaml.safe_dump(recipe))
    return folder / "recipe.yaml"


def overhead(members: int, cycles: int, settings: dict[str, object]) -> float:
    """Give the milliseconds for each member and cycle."""
    inside, clock = [], []

    def model(state: xr.Dataset, times: np.ndarray) -> xr.Dataset:
        began = time.thread_time()
        for store in state.data_vars.variables.values():
            store.data = 0.9 * store.data + 1
        inside.append(time.thread_time() - began)
        return state

    def note(stage: str, _: float) -> None:
        if stage.startswith("Analysing") and not clock:
            clock.append(time.perf_counter())

    with tempfile.TemporaryDirectory() as folder:
        run_recipe(
            load_recipe(write_case(Path(folder), members, cycles), settings), False, note, model
        )
        return 1000 * (time.perf_counter() - clock[0] - sum(inside)) / members / cycles


def main() -> None:
    overhead(5, 3, {})  # to compile

    def median(members: int, cycles: int, **settings: object) -> float:
        return statistics.median(overhead(members, cycles, settings) for _ in range(ROUNDS))

    alone, batched = median(30, 365), median(30, 365, **{"model.batched": True})
    print(f"30 members through 365 cycles: {alone:.2f} ms each, or {batched:.2f} ms if batched.")
    few, many = 30 * median(30, 100), 130 * median(130, 100)
    each = (many - few) / 100
    print(f"With files every cycle: {each:.2f} ms each, and {few - 30 * each:.0f} ms a cycle.")


if __name__ == "__main__":
    main()
