"""Time `check` on 50 members with 1,500 times each, beside opening the files with xarray.

    python benchmarks/long_files.py

It writes 1 GB in the temporary folder.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

MEMBERS, TIMES, ROUNDS = 50, 1500, 5
OPEN = "import xarray as xr; xr.open_mfdataset('m*.nc', combine='nested', concat_dim='member')"
RECIPE = """\
background: {files: 'm*.nc'}
observations: [{files: stations.csv, variable: t, error_std: 1}]
analysis: {localization: {cutoff_km: 1000}}
output: {path: out}
"""


def write_case(folder: Path, members: int = MEMBERS, times: int = TIMES) -> None:
    """One field differs between the members, and three do not. Every time is observed."""
    random, days = np.random.default_rng(0), pd.date_range("2000-01-01", periods=times)
    axes = {"time": days, "lat": np.arange(30.0, 58), "lon": np.arange(0.0, 30)}
    shape = [len(axis) for axis in axes.values()]
    forcing = {name: (list(axes), random.random(shape, np.float32)) for name in ("a", "b", "c")}
    for member in range(members):
        own = {"t": (list(axes), random.standard_normal(shape, np.float32))}
        xr.Dataset(forcing | own, axes).to_netcdf(folder / f"m{member}.nc")
    places = {"lat": random.uniform(30, 57, 10 * times), "lon": random.uniform(0, 29, 10 * times)}
    table = pd.DataFrame(
        {"time": days.repeat(10), **places, "value": random.normal(size=10 * times)}
    )
    table.to_csv(folder / "stations.csv", index=False)
    (folder / "recipe.yaml").write_text(RECIPE)


def seconds(folder: Path, *arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def main(members: int = MEMBERS, times: int = TIMES, rounds: int = ROUNDS) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_case(folder, members, times)
        commands = [("-c", OPEN), ("-m", "da_pipeline", "check", "recipe.yaml")]
        timings = [[seconds(folder, *command) for command in commands] for _ in range(rounds)]
    opening, check = map(statistics.median, zip(*timings, strict=True))
    print(f"xarray {opening:.2f} s, check {check:.2f} s: {check / opening:.1f} times as long")


if __name__ == "__main__":
    main()
